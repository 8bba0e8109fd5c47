"""Fill in what a page's plain Markdown leaves to the build.

- Under each example go its output and pictures, as `.ci/run_docs.py` kept them.
- A line that is only a link to a `.py` or `.toml` file shows that file.
- `<!-- reference -->` becomes the API, and `<!-- gallery -->` the workflows' pictures.
- The sections of `index.md`, and the pages that they link to, are the navigation.
"""

import ast
import json
import os
import re
import textwrap
from pathlib import Path
from typing import Any

from reference import reference
from run_docs import ROOT, blocks
from sphinx.application import Sphinx

DOCS = ROOT / "docs"
_INCLUDE = re.compile(r"^\[[^]\n]+\]\((?P<path>\.\./[^)\n]+\.(?P<kind>py|toml))\)$", re.MULTILINE)


def _with_outputs(text: str, kept: Path) -> str:
    if not (kept / "printed.json").exists():
        return text
    records = json.loads((kept / "printed.json").read_text(encoding="utf-8"))
    found = blocks(text)
    if [block["code"] for block in found] != [record["code"] for record in records]:
        return text
    for number, block in reversed(list(enumerate(found))):
        shown = ""
        if printed := records[number]["printed"].rstrip():
            shown += f"\n\n````{{code-block}} text\n:class: printed\n\n{printed}\n````"
        for picture in sorted(kept.glob(f"{number}-*.png")):
            path = Path(os.path.relpath(picture, DOCS)).as_posix()
            shown += f"\n\n```{{image}} {path}\n:alt: What the code above draws\n:class: drawn\n```"
        text = text[: block.end()] + textwrap.indent(shown, block["indent"]) + text[block.end() :]
    return text


def _included(link: re.Match[str]) -> str:
    if not (path := DOCS / link["path"]).exists():
        return link[0]  # To be reported as a broken link.
    return f"{link[0]}\n\n````{link['kind']}\n{path.read_text(encoding='utf-8')}````"


def _gallery() -> str:
    """Each workflow's picture, under its heading in `workflows.md` and its script's docstring."""
    entries = []
    for section in (DOCS / "workflows.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        if picture := re.search(r"!\[.*\]\(gallery/(\w+)\.png\)", section):
            title = section.partition("\n")[0]
            anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            script = ROOT / "experiments" / "workflows" / f"{picture[1]}.py"
            about = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8")))
            entries += [f"### {title}", f"{about} [Script](workflows.md#{anchor})", picture[0]]
    return "\n\n".join(entries)


def _navigation(index: str) -> str:
    """A page goes in the first section that links to it, or else in a last one."""
    left = {page.name for page in DOCS.glob("*.md")} - {"index.md"}
    sections = [section.partition("\n") for section in index.split("\n## ")[1:]]
    links = {title: re.findall(r"\]\(([\w-]+\.md)\)", body) for title, _, body in sections}
    trees = ""
    for title, pages in (links | {"More": sorted(left)}).items():
        if new := [page for page in dict.fromkeys(pages) if page in left]:
            left -= set(new)
            trees += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", *new, "```\n"])
    return trees


def _fill(app: Sphinx, name: str, source: list[str]) -> None:
    text = source[0]
    if app.config.examples:
        text = _with_outputs(text, Path(app.config.examples, name).resolve())
    text = _INCLUDE.sub(_included, text)
    for mark, make in {"<!-- reference -->": reference, "<!-- gallery -->": _gallery}.items():
        if f"\n{mark}\n" in text:
            text = text.replace(mark, make())
    if name == "index":
        title, _, rest = text.partition("\n")  # Under the title, or they would be subsections.
        text = f"{title}\n{_navigation(text)}{rest}"
    source[0] = text


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("examples", "", "env")
    app.connect("source-read", _fill)
    # A page may be unchanged while a docstring, script or output that it shows is not.
    app.connect("env-get-outdated", lambda app, env, *_: env.found_docs)
    return {"parallel_read_safe": True}
