"""Build the manual, with what its examples print and draw:

    python .ci/run_docs.py --out /tmp/manual
    sphinx-build -W -q -c docs/sphinx -D examples=/tmp/manual docs /tmp/manual/html

Without `-D examples`, or for a page that was not run, the code is shown alone.
"""

import sys
from pathlib import Path

import jaxgame

_HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(_HERE), str(_HERE.parents[1] / ".ci")]

project = html_title = "jaxgame"
release = jaxgame.__version__
extensions = ["myst_parser", "sphinx_copybutton", "pages", "mathml"]
source_suffix = {".md": "markdown"}
exclude_patterns = ["sphinx"]
smartquotes = False  # It would turn the prime of x' into a quotation mark.
highlight_language = "text"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # GitHub's anchors, so that a link works in the repository too.

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = html_use_index = False
copybutton_selector = "div:not(.highlight-text) > div.highlight > pre"
copybutton_exclude = ".gp, .go"
