"""Run every benchmark, each in a process of its own, and write the tables and plots to a folder.

python -m experiments.benchmarks [--out FOLDER] [NAME ...]
"""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def main() -> int:
    known = sorted(path.stem for path in HERE.glob("[!_]*.py"))
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks")
    parser.add_argument("names", nargs="*", help=f"the default is all: {', '.join(known)}")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(known)}")
    folder = options.out.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    failed = []
    for name in options.names or known:
        print(f"## {name}\n", flush=True)
        command = [sys.executable, "-m", f"experiments.benchmarks.{name}"]
        command += ["--plot", str(folder / "work-precision.png")] if name == "ode" else []
        done = subprocess.run(
            command, cwd=HERE.parents[1], stdout=subprocess.PIPE, encoding="utf-8"
        )
        print(done.stdout, flush=True)
        if done.returncode:
            failed.append(name)
        else:
            (folder / f"{name}.md").write_text(done.stdout, encoding="utf-8")
    print(
        f"Wrote {folder}." + (f" Failed: {', '.join(failed)}." if failed else ""), file=sys.stderr
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
