"""The package's public surface as plain facts, and the rule for which changes keep a promise.

A surface maps each thing's name to a line of text. A line in brackets is a signature, which may
grow in ways that no call notices. Any other line must stay as it is. New names are always allowed.
"""

import argparse
import ast
import contextlib
import dataclasses
import enum
import importlib
import inspect
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jaxgame as jg
from jaxgame.cli import _main, _spec

PRESENT = "present"
_MODEL = '[model]\nname = "Moran"\npayoff = [[1, 4], [2, 3]]\nsize = 10\nselection = 1\n'
# The keys that some commands take depend on the rest of the spec.
_SPECS = {
    "sweep": _MODEL,
    "simulate": _MODEL,
    "simulate with runs": _MODEL + "[run]\nruns = 2\n",
    "equilibria": _MODEL,
    "bifurcations on one axis": _MODEL + "[axes]\na = [1, 2]\n",
    "bifurcations on two axes": _MODEL + "[axes]\na = [1, 2]\nb = [1, 2]\n",
    "fixation": _MODEL,
    "fit": _MODEL,
}


def surface():
    """All that the imported package offers its users."""
    return python_surface() | command_surface() | spec_surface()


def breaks(promised, present):
    """Each promise that is not kept, in words."""
    found = []
    for name, old in promised.items():
        new = present.get(name)
        if new is None:
            found.append(f"{name} is gone")
        elif not (_takes_every_call(old, new) if old[0] == new[0] == "(" else old == new):
            found.append(f"{name} was {old} and is {new}")
    return found


def _takes_every_call(old, new):
    """Whether each call that fits the old signature means the same under the new one."""
    (old_order, old_defaults), (new_order, new_defaults) = _arguments(old), _arguments(new)
    if new_order[: len(old_order)] != old_order or set(old_defaults) - set(new_defaults):
        return False
    for name, default in new_defaults.items():
        if name not in old_defaults and default is inspect.Parameter.empty:
            return False
        if old_defaults.get(name, inspect.Parameter.empty) not in (
            inspect.Parameter.empty,
            default,
        ):
            return False
    return True


def _arguments(signature):
    """The arguments that may be given by place, and the default of each that may be named."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    order = [a.arg for a in (*found.posonlyargs, *found.args)]
    defaults = dict.fromkeys(order) | dict(zip(order[::-1], found.defaults[::-1], strict=False))
    defaults |= zip((a.arg for a in found.kwonlyargs), found.kw_defaults, strict=True)
    for only_by_place in found.posonlyargs:
        defaults[f"{only_by_place.arg} /"] = defaults.pop(only_by_place.arg)
    return order, {name: _value(node) for name, node in defaults.items()}


def _value(node):
    """A default as a value where it is a literal, so that 0 equals 0.0."""
    if node is None:
        return inspect.Parameter.empty
    try:
        return ast.literal_eval(node)
    except ValueError:
        return ast.unparse(node)


def signature_of(function):
    """A signature as text, without types, `self`, or private arguments."""
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    text = str(inspect.Signature(parameters))
    # To read as Python, a code such as <Status.OK: 0> becomes its value, and <factory> a blank.
    return re.sub(r"<[^>]*>", "...", re.sub(r"<[\w.]+: (\d+)>", r"\1", text))


def python_surface():
    public = {f"jg.{name}": getattr(jg, name) for name in jg.__all__ if name != "plot"}
    public |= {f"jg.plot.{name}": getattr(jg.plot, name) for name in jg.plot.__all__}
    facts = {}
    for name, thing in public.items():
        if not isinstance(thing, type):
            facts[name] = signature_of(thing)
        elif issubclass(thing, enum.Enum):
            facts |= {f"{name}.{code.name}": str(code.value) for code in thing}
        else:
            facts[name] = PRESENT if issubclass(thing, Exception) else signature_of(thing)
            facts |= members(name, thing)
        for base in thing.__mro__[1:-1] if isinstance(thing, type) else ():
            if base in public.values() or base.__module__ == "builtins":
                facts[f"{name} extends {base.__name__}"] = PRESENT
    for result in _results([thing for thing in public.values() if not isinstance(thing, type)]):
        facts |= members(f"result {result.__name__}", result)
    return facts


def members(name, cls):
    """A class's public methods with their signatures, and its fields and properties."""
    ours = [base for base in cls.__mro__ if base.__module__ == cls.__module__ or _is_ours(base)]
    names = {member for base in ours for member in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    elif inspect.isfunction(cls.__init__):
        names |= set(re.findall(r"\bself\.(\w+)", inspect.getsource(cls.__init__)))
    facts = {}
    for member in sorted(names):
        if member in ("__len__", "__getitem__", "__mul__"):
            facts[f"{name}.{member}"] = PRESENT
        elif not member.startswith("_"):
            value = inspect.getattr_static(cls, member, None)
            is_method = callable(value) or isinstance(value, classmethod)
            facts[f"{name}.{member}"] = signature_of(getattr(cls, member)) if is_method else PRESENT
    return facts


def _is_ours(cls):
    return cls.__module__.startswith("jaxgame.")


def _results(functions):
    """Our classes that these functions return, and those that such results hold in turn."""
    results, waiting = [], list(functions)
    while waiting:
        thing = waiting.pop(0)
        if isinstance(thing, type):
            hints = [h for name, h in inspect.get_annotations(thing).items() if name[0] != "_"]
            hints += getattr(thing, "__orig_bases__", ())  # A sequence names its items there.
        else:
            hints = [inspect.get_annotations(thing).get("return")]
        for word in re.findall(r"\w+", str(hints)):
            found = vars(sys.modules[thing.__module__]).get(word)
            is_result = isinstance(found, type) and _is_ours(found)
            if is_result and found not in results and not issubclass(found, jg.Model | enum.Enum):
                results.append(found)
                waiting.append(found)
    return results


def command_surface():
    facts = {f"example {name}": PRESENT for name in _spec.examples()}
    for command in _main.COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"jaxgame.cli._{command}").add_arguments(parser)
        by_place = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            kind = type(action).__name__.strip("_")
            for name in action.option_strings or [f"argument {by_place.index(action) + 1}"]:
                facts[f"jaxgame {command} {name}"] = (
                    f"{kind}, nargs {action.nargs}, default {action.default}"
                )
        required = sum(action.required for action in parser._actions)
        facts[f"jaxgame {command}"] = f"required arguments: {required}"
    return facts


class _AskedFor(BaseException):
    """Ends a command at the moment when it asks the spec for its keys."""


def spec_surface():
    def options(_, table, required=(), optional=()):
        raise _AskedFor(required, optional)

    facts = {f"spec table [{name}]": PRESENT for name in _spec._TABLES}
    facts |= {f"spec key {key} in [run], for any command": PRESENT for key in _spec._SHARED}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data.csv").write_text("t,x\n0,1\n1,2\n2,3\n")
        for use, text in _SPECS.items():
            Path("spec.toml").write_text(text)
            command = use.split()[0]
            words = ["fit", "data.csv"] if command == "fit" else [command]
            try:
                with mock.patch.object(_spec.Spec, "options", options):
                    _main.main([*words, "spec.toml"])
            except _AskedFor as asked:
                required, optional = asked.args
                facts |= {f"spec key {key} of {use}": PRESENT for key in (*required, *optional)}
                facts[f"spec for {use}"] = f"requires {sorted(required)}"
    return facts
