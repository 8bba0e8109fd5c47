"""The API page, as Markdown: every public name, and the results that they return."""

import ast
import enum
import inspect
import itertools
import re
import sys
import textwrap
from collections.abc import Iterator
from typing import Any

from sphinx.errors import ExtensionError

import jaxgame as jg
from jaxgame.sweeps.export._accessor import Accessor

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
_WIDTH = 80
_SECTION = re.compile(
    r"^(Args|Attributes|Variables|Returns|Raises|Warns|Examples):\n((?:(?: {4}.*)?\n)+)",
    re.MULTILINE,
)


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


def _section(found: re.Match[str]) -> str:
    """A section of a Google-style docstring. The text inside it is Markdown already."""
    title, body = found[1], textwrap.dedent(found[2])
    if title == "Examples":
        body = re.sub(r"^>>> .*\n(?:.+\n)*", r"```pycon\n\g<0>```\n", body, flags=re.MULTILINE)
    elif title != "Returns":
        body = re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.MULTILINE)
    return f"**{'Arguments' if title == 'Args' else title}**\n\n{body}\n"


def _text(doc: str) -> str:
    return _SECTION.sub(_section, f"{inspect.cleandoc(doc)}\n")


def _call(name: str, thing: Any) -> str:
    """How to call it. The docstring says what each argument takes, more plainly than its type."""
    signature = inspect.signature(thing)
    given = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    bare = inspect.Signature([p for p in given if p.name not in ("self", "cls")])
    call = re.sub(r"<(?:function|class) '?([\w.]+)[^>]*>", r"\1", f"{name}{bare}")
    return f"```py\n{textwrap.fill(call, _WIDTH, subsequent_indent='    ')}\n```\n"


def _members(kind: type) -> Iterator[str]:
    """The fields, codes and methods that a class documents, or takes from a base with no entry."""
    listed = {base for root in (jg.Model, jg.Measure) if kind is not root for base in root.__mro__}
    bases = [b for b in kind.__mro__ if b.__module__.startswith("jaxgame.") and b not in listed]
    fields, methods = {}, {}
    for base in reversed(bases):
        body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
        for node, after in itertools.pairwise([*body, None]):
            if isinstance(node, ast.FunctionDef) and (doc := ast.get_docstring(node)):
                methods[node.name] = doc
            elif isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(after, ast.Expr):
                fields[re.match(r"\w+", ast.unparse(node))[0]] = ast.literal_eval(after.value)
    for name, doc in fields.items():
        if name[0] != "_":
            code = f" = {kind[name].value}" if issubclass(kind, enum.Enum) else ""
            yield f"- `{name}`{code}: {' '.join(doc.split())}"
    for name, doc in methods.items():
        if name[0] != "_":
            member = getattr(kind, name, None)
            call = _call(name, member) if callable(member) else ""
            yield f"\n```{{rubric}} {kind.__name__}.{name}\n```\n\n{call}\n{_text(doc)}"


def _entry(name: str, thing: Any) -> str:
    if not thing.__doc__:
        raise ExtensionError(f"{name} has no docstring.")
    is_class = isinstance(thing, type)
    made_by_users = not is_class or "Args:" in thing.__doc__
    call = _call(name, thing) if made_by_users else ""
    return "\n".join(
        [f"### {name}\n", call, _text(thing.__doc__), *(_members(thing) if is_class else []), ""]
    )


def reference() -> str:
    public = _public()
    parts = {layer: [f"## {title}\n"] for layer, title in SECTIONS.items()}
    for name, thing in public.items():
        parts[thing.__module__.split(".")[1]].append(_entry(name, thing))
    parts["results"] = ["## Results\n\nThe functions above return these.\n"]
    parts["results"].append(_entry("ds.jaxgame", Accessor))
    found = [thing for thing in public.values() if not isinstance(thing, type)]
    for thing in found:  # The list grows as results name further results.
        for result in _handed_out(thing):
            if result not in found and result not in public.values():
                found.append(result)
                parts["results"].append(_entry(result.__name__, result))
    return "\n".join(line for part in parts.values() if part[1:] for line in part)
