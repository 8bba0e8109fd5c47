"""Redraw the papers' figures and run the studies: `python -m experiments.run`.

Prints a table of published beside computed values, and exits with status 1 if any differ by more
than the paper's rounding, known errata aside, or if a script fails.
"""

import argparse
import importlib
import sys
import time
import traceback
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
HEAD = "| script | quantity | published | computed | verdict |\n|---|---|---|---|---|"


def scripts() -> list[str]:
    """Such as "papers/fertility/figure_1"."""
    files = [*sorted(HERE.glob("papers/*/[!_]*.py")), *sorted(HERE.glob("studies/[!_]*.py"))]
    return [file.relative_to(HERE).with_suffix("").as_posix() for file in files]


def run(script: str, quick: bool, out: Path) -> tuple[list[str], bool]:
    """Save one script's picture. Returns its rows of the table, and whether all is well."""
    name = script.removeprefix("papers/")
    try:
        report = importlib.import_module(f"experiments.{script.replace('/', '.')}").main(quick)
        report.figure.savefig(out / f"{name.replace('/', '-')}.png", dpi=60 if quick else 130)
    except Exception:
        traceback.print_exc()
        return [f"| {name} | | | | FAILED |"], False
    finally:
        plt.close("all")
    rows = [(v.quantity, v.published or "", v.shown, v.verdict) for v in report.values]
    rows += [(f"*chosen by us: {report.chosen}*", "", "", "")] * bool(report.chosen)
    lines = [f"| {'' if k else name} | {' | '.join(row)} |" for k, row in enumerate(rows)]
    return lines, all(value.agrees for value in report.values)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.run", description=__doc__)
    parser.add_argument("only", nargs="*", help="parts of scripts' names, such as fertility")
    parser.add_argument("--quick", action="store_true", help="coarse grids and few runs")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="default: figures")
    options = parser.parse_args(arguments)
    for word in options.only:
        if not any(word in script for script in scripts()):
            parser.error(f"No script's name has {word!r}. They are: {', '.join(scripts())}.")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"Cannot make the folder {options.out}: {error.strerror}.")
    plt.switch_backend("agg")

    table, failed = [HEAD], []
    print(HEAD)
    for script in scripts():
        if any(word in script for word in options.only or [""]):
            began = time.process_time()
            lines, good = run(script, options.quick, options.out)
            print("\n".join(lines), flush=True)
            print(f"{script}: {time.process_time() - began:.1f} CPU s", file=sys.stderr)
            table += lines
            failed += [] if good else [script]
    (options.out / "values.md").write_text("\n".join(table) + "\n", encoding="utf-8")
    print(f"Failed: {', '.join(failed)}" if failed else "All values agree.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
