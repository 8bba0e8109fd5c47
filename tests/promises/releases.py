"""The folders that hold what each release promised."""

import functools
import runpy
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/programs.py"))


@functools.cache
def programs(release):
    """The names that a release's `programs.py` defines."""
    return runpy.run_path(str(HERE / release / "programs.py"))
