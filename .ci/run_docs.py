"""Run the python blocks of README.md and of each page in docs/, or of the pages named.

A page's blocks run in order in one namespace, in a process and a temporary folder of their own.
A block after a line `<!-- skip -->` is not run.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 600
_BLOCK = re.compile(
    r"^(?P<skip>[ ]*<!-- skip -->\s*\n)?(?P<indent>[ ]*)```python\b.*\n"
    r"(?P<code>(?:.*\n)*?)(?P=indent)```",
    re.MULTILINE,
)


def program(text: str) -> str:
    """The blocks to run, each on the lines that it has in the page."""
    lines: list[str] = []
    for block in _BLOCK.finditer(text):
        if not block["skip"]:
            lines += [""] * (text.count("\n", 0, block.start("code")) - len(lines))
            lines += [line.removeprefix(block["indent"]) for line in block["code"].splitlines()]
    return "\n".join(lines)


def run(page: Path) -> bool:
    """Whether the page's code ran to its end."""
    if not (code := program(page.read_text(encoding="utf-8"))):
        return True
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, f"{page.name}.py")
        script.write_text(code, encoding="utf-8")
        try:
            done = subprocess.run(
                [sys.executable, script.name],
                cwd=folder,
                env=os.environ | {"MPLBACKEND": "Agg"},
                capture_output=True,
                text=True,
                timeout=SECONDS,
            )
            fault = f"{done.stderr}exit status {done.returncode}" if done.returncode else ""
        except subprocess.TimeoutExpired:
            fault = f"not done after {SECONDS} s"
    print(f"FAILED {page.name}\n{fault}" if fault else f"ok     {page.name}", flush=True)
    return not fault


def main() -> int:
    pages = [*map(Path, sys.argv[1:])] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with ThreadPoolExecutor(2) as pool:
        return int(not all(list(pool.map(run, pages))))


if __name__ == "__main__":
    sys.exit(main())
