"""Run the python blocks of README.md and of each page in docs/, or of the pages named.

A page's blocks run in order as one script, in a process and a temporary folder of their own.
A block after a line `<!-- skip -->` is not run. In a `sh` block after a line `<!-- run -->`, the
commands run too, in the same folder. A block after `<!-- file NAME -->` is written there as NAME.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 600
_BLOCK = re.compile(
    r"^(?:[ ]*<!-- (?P<mark>skip|run|file (?P<file>\S+)) -->\s*\n)?"
    r"(?P<indent>[ ]*)```(?P<language>\w+).*\n(?P<code>(?:.*\n)*?)(?P=indent)```",
    re.MULTILINE,
)
_END = "\x1e"  # Printed after each block, to tell whose output is whose.


def blocks(text: str) -> list[re.Match[str]]:
    """The blocks that do something."""
    return [
        block
        for block in _BLOCK.finditer(text)
        if block["mark"] != "skip" and (block["mark"] or block["language"] == "python")
    ]


def program(text: str) -> str:
    """The script of a page. Its code is on the lines that it has in the page, for tracebacks."""
    lines = ["import run_docs; run_docs.begin()"]
    for number, block in enumerate(blocks(text)):
        lines += [""] * (text.count("\n", 0, block.start("code")) - len(lines))
        code = [line.removeprefix(block["indent"]) for line in block["code"].splitlines()]
        whole = "\n".join(code) + "\n"
        if block["file"]:
            code = [f"run_docs.Path({block['file']!r}).write_text({whole!r}, encoding='utf-8')"]
        elif block["mark"]:
            code = [f"run_docs.shell({whole!r}, {number})"]
        lines += [*code, f"run_docs.end({number})"]
    return "\n".join(lines)


def _pictures() -> Path:
    return Path(os.environ["EXAMPLE_PICTURES"])


def begin() -> None:
    """In a page's script: print warnings among the output, since a reader will see them too."""
    warnings.filterwarnings("ignore", "More than 20 figures|FigureCanvasAgg is non-interactive")
    warnings.showwarning = lambda message, kind, *_: print(
        textwrap.fill(f"{kind.__name__}: {message}", 90)
    )


def shell(commands: str, number: int) -> None:
    """In a page's script: run commands, and keep the pictures that they write."""
    before = set(Path().glob("*.png"))
    sys.stdout.flush()
    subprocess.run(["bash", "-ec", commands], check=True)
    for index, picture in enumerate(sorted(set(Path().glob("*.png")) - before)):
        (_pictures() / f"{number}-{index}.png").write_bytes(picture.read_bytes())


def end(number: int) -> None:
    """In a page's script: close a block's output, and keep the figures that it drew or changed."""
    print(_END, end="", flush=True)
    if plt := sys.modules.get("matplotlib.pyplot"):
        for index in plt.get_fignums():
            if (figure := plt.figure(index)).stale and figure.axes:
                figure.savefig(_pictures() / f"{number}-{index}.png", dpi=150)
                figure.stale = False


def run(page: Path, out: Path) -> bool:
    """Whether the page's code ran to its end. What it showed goes to a folder in `out`."""
    text = page.read_text(encoding="utf-8")
    if not blocks(text):
        return True
    kept = out.resolve() / page.stem
    kept.mkdir(parents=True, exist_ok=True)
    for old in [*kept.glob("[0-9]*-[0-9]*.png"), kept / "printed.json"]:
        old.unlink(missing_ok=True)
    path = os.pathsep.join(filter(None, [str(ROOT / ".ci"), os.environ.get("PYTHONPATH")]))
    settings = {"MPLBACKEND": "Agg", "EXAMPLE_PICTURES": str(kept), "PYTHONPATH": path}
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, f"{page.name}.py")
        script.write_text(program(text), encoding="utf-8")
        try:
            done = subprocess.run(
                [sys.executable, script.name],
                cwd=folder,
                env=os.environ | settings | {"PYTHONUTF8": "1"},
                capture_output=True,
                encoding="utf-8",
                timeout=SECONDS,
            )
            fault = f"{done.stderr}exit status {done.returncode}" if done.returncode else ""
        except subprocess.TimeoutExpired:
            fault = f"not done after {SECONDS} s"
    if not fault:
        # The code is kept too, so that the manual never shows the output of an older example.
        shown = zip(blocks(text), done.stdout.split(_END), strict=False)
        records = [{"code": block["code"], "printed": printed} for block, printed in shown]
        (kept / "printed.json").write_text(json.dumps(records, indent=1), encoding="utf-8")
    print(f"FAILED {page.name}\n{fault}" if fault else f"ok     {page.name}", flush=True)
    return not fault


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--out", type=Path, help="keep what they print and draw, for the manual")
    options = parser.parse_args()
    pages = options.pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with tempfile.TemporaryDirectory() as unkept, ThreadPoolExecutor(2) as pool:
        return int(not all(list(pool.map(partial(run, out=options.out or Path(unkept)), pages))))


if __name__ == "__main__":
    sys.exit(main())
