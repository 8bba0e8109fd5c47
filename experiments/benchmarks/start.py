"""The README's command from cold, and once more with what the first run left on disk.

    python -m experiments.benchmarks.start [FOLDER ...]

Each folder is a checkout of another release, to be timed in turns with this one.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WORDS = "sweep density-game --plot density-game.png --force".split()  # noqa: SIM905
PROGRAM = "import sys; from jaxgame.cli._main import main; sys.exit(main())"
ROUNDS = 3


def first_and_second(checkout: Path) -> list[float]:
    """The seconds of two runs that share a new cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXGAME_CACHE": folder, "PYTHONPATH": str(checkout)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        for _ in range(2):
            began = time.perf_counter()
            command = [sys.executable, "-c", PROGRAM, *WORDS]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
    return seconds


def main() -> None:
    checkouts = {"this one": Path(__file__).parents[2]}
    checkouts |= {name: Path(name).resolve() for name in sys.argv[1:]}
    rounds = [[first_and_second(path) for path in checkouts.values()] for _ in range(ROUNDS)]
    print(f"| checkout, the least of {ROUNDS} | cold s | second run s |\n|---|---|---|")
    for name, runs in zip(checkouts, zip(*rounds, strict=True), strict=True):
        cold, second = map(min, zip(*runs, strict=True))
        print(f"| {name} | {cold:.2f} | {second:.2f} |")


if __name__ == "__main__":
    main()
