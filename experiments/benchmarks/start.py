"""Two commands from cold, and once more with what the first run left on disk.

    python -m experiments.benchmarks.start [FOLDER ...]

Each folder is a checkout of another release, to be timed in turns with this one. Those run only the
plain command, which every release has.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PLAIN, WITH_BOUNDARIES = "sweep density-game", "sweep density-cycles --boundaries --annotate"
PROGRAM = "import sys; from jaxgame.cli._main import main; sys.exit(main())"
ROUNDS = 3


def first_and_second(checkout: Path, words: str) -> list[float]:
    """The seconds of two runs that share a new cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXGAME_CACHE": folder, "PYTHONPATH": str(checkout)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        for _ in range(2):
            began = time.perf_counter()
            command = [sys.executable, "-c", PROGRAM, *words.split(), "--plot", "a.png", "--force"]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    return seconds


def main() -> None:
    here = Path(__file__).parents[2]
    jobs = {f"`jaxgame {words}`": (here, words) for words in (WITH_BOUNDARIES, PLAIN)}
    jobs |= {f"the same in {name}": (Path(name).resolve(), PLAIN) for name in sys.argv[1:]}
    rounds = [[first_and_second(*job) for job in jobs.values()] for _ in range(ROUNDS)]
    print(f"| with a figure, the least of {ROUNDS} | cold s | second run s |\n|---|---|---|")
    for name, runs in zip(jobs, zip(*rounds, strict=True), strict=True):
        cold, second = map(min, zip(*runs, strict=True))
        print(f"| {name} | {cold:.2f} | {second:.2f} |")


if __name__ == "__main__":
    main()
