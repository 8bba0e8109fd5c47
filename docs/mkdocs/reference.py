"""A MkDocs hook that fills the API page with every public name, and with what they return."""

import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any

from mkdocs.exceptions import PluginError

import jaxgame as jg

MARK = "<!-- reference -->"
SECTIONS = {
    "models": "Models",
    "sweeps": "Sweeps",
    "measures": "Measures",
    "dynamics": "Runs",
    "stochastic": "Chance",
    "analysis": "Analysis",
    "data": "Data",
    "fitting": "Fitting",
    "plot": "Plots",
    "common": "Errors and codes",
}


def _public() -> dict[str, Any]:
    names = {f"jg.{name}": getattr(jg, name) for name in jg.__all__ if name != "plot"}
    return names | {f"jg.plot.{name}": getattr(jg.plot, name) for name in jg.plot.__all__}


def _handed_out(thing: Any) -> Iterator[type]:
    """Our classes that a function returns, or that a result holds or its methods return."""
    if isinstance(thing, type):
        hints = [hint for name, hint in inspect.get_annotations(thing).items() if name[0] != "_"]
        methods = [m for name, m in vars(thing).items() if name[0] != "_" and inspect.isfunction(m)]
    else:
        hints, methods = [], [thing]
    hints += [inspect.get_annotations(method).get("return") for method in methods]
    for word in re.findall(r"\w+", str(hints)):
        found = vars(sys.modules[thing.__module__]).get(word)
        if isinstance(found, type) and found.__module__.startswith("jaxgame."):
            yield found


def _entry(name: str, thing: Any) -> str:
    if not thing.__doc__:
        raise PluginError(f"{name} has no docstring.")
    options = f"    options:\n      heading: {name}\n      toc_label: {name}\n"
    return f"::: {thing.__module__}.{thing.__name__}\n{options}"


def on_page_markdown(markdown: str, **_: Any) -> str:
    if MARK not in markdown:
        return markdown
    public = _public()
    parts = {layer: [f"## {title}\n"] for layer, title in SECTIONS.items()}
    for name, thing in public.items():
        parts[thing.__module__.split(".")[1]].append(_entry(name, thing))
    parts["results"] = ["## Results\n\nThe functions above return these.\n"]
    found = [thing for thing in public.values() if not isinstance(thing, type)]
    for thing in found:  # The list grows as results name further results.
        for result in _handed_out(thing):
            if result not in found and result not in public.values():
                found.append(result)
                parts["results"].append(_entry(result.__name__, result))
    return markdown.replace(MARK, "\n".join(line for part in parts.values() for line in part))
