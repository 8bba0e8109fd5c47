"""Spec files: a model, axes, and each command's options.

Models and measures are found among the package's public names, and their keys are their
arguments, so a new one needs nothing here.
"""

import argparse
import functools
import gc
import inspect
import re
import runpy
import sys
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxgame as jg
from jaxgame.cli._toml import read_toml
from jaxgame.common._errors import InputError, unknown

if TYPE_CHECKING:
    from jaxgame.models.text._recipe import Call

EXAMPLES = Path(jg.__file__).with_name("examples")
# Besides these, a spec may have a table for each command, which overrides [run].
_COMMAND_TABLES = ("sweep", "simulate", "equilibria", "bifurcations", "fixation", "fit")
_TABLES = ("model", "params", "axes", "run", *_COMMAND_TABLES)
# Keys of [run] that a command passes over if it has no use for them, so one spec serves several.
_SHARED = ("x0", "t1", "measure", "engine", "seed")
_REFERENCE = re.compile(r"(.+\.py):(\w+)")


def examples() -> dict[str, Path]:
    """The specs that ship with the package, by name."""
    return dict(sorted((path.stem, path) for path in EXAMPLES.glob("*.toml")))


def add_spec_argument(parser: argparse.ArgumentParser) -> None:
    """Add the positional argument `spec`, to be read with `Spec(args.spec)`."""
    parser.add_argument("spec", metavar="SPEC", help="a TOML file, or an example's name")


def keywords(function: Callable[..., Any]) -> list[str]:
    """The names of a function's keyword-only arguments, which a command may offer as keys."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def check_keys(
    where: str, given: Collection[str], required: Collection[str], optional: Collection[str]
) -> None:
    """Refuse a key that is not known, suggesting the nearest, and one that is missing."""
    known = dict.fromkeys([*required, *optional])
    for key in given:
        if key not in known:
            raise unknown(f"key in {where}:", key[:80], known)
    if missing := [f"`{key}`" for key in required if key not in given]:
        raise InputError(f"{where} needs {' and '.join(missing)}.")


class Spec:
    """A spec file or a shipped example. Nothing is built, and no code runs, until asked for."""

    def __init__(self, source: str):
        self.path = _locate(source)
        self._tables = read_toml(self.path)
        self._modules: dict[Path, dict[str, Any]] = {}
        for name, table in self._tables.items():
            if name not in _TABLES and isinstance(table, dict):
                raise unknown("table", name[:80], _TABLES)
            if not isinstance(table, dict):
                raise InputError(f"`{name:.80}` must be inside a table, such as [model] or [run].")

    def table(self, name: str) -> dict[str, Any]:
        """One table as it was written; empty if there is none."""
        return self._tables.get(name, {})

    def file(self, name: Any) -> Path:
        """A file that the spec names, relative to the spec's own folder."""
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"Expected a file's name in quotes; got {name!r:.80}.")
        path = self.path.parent / name
        if not path.is_file():
            raise InputError(f"There is no file {path}. Paths start from the spec's folder.")
        return path

    def options(
        self, command: str, required: Collection[str] = (), optional: Collection[str] = ()
    ) -> dict[str, Any]:
        """A command's keys from [run] and from its own table, with "file.py:name" loaded."""
        known = [*required, *optional]
        check_keys("[run]", self.table("run"), (), [*known, *_SHARED])
        check_keys(f"[{command}]", self.table(command), (), known)
        given = {k: v for k, v in (self.table("run") | self.table(command)).items() if k in known}
        check_keys(f"[run] or [{command}]", given, required, optional)
        options = {key: self._loaded(value) for key, value in given.items()}
        if isinstance(x0 := options.get("x0"), list) and str in map(type, x0):
            from jaxgame.common._arguments import whole
            from jaxgame.models.text._of_model import TextStart

            seed = (self.table("run") | self.table(command)).get("seed", 0)
            options["x0"] = TextStart(tuple(x0), whole("seed", seed, 0, 2**64 - 1))
        return options

    def model(self, swept: Collection[str] = ()) -> Any:
        """The model, or a builder if the model alone cannot vary the `swept` names."""
        from jaxgame.models.text._recipe import Recipe, passed_to

        if "model" not in self._tables:
            raise InputError(f'{self.path} needs a [model] table, with name = "DensityGame", say.')
        call = self._model(self.table("model"), "[model]", swept)
        recipe = Recipe(call, self.params())
        recipe.check_used()
        passed = passed_to(call.maker, swept)
        if not any(map(recipe.needs_building, swept)):
            return functools.partial(call.maker, **recipe.arguments()) if passed else recipe()
        return (lambda key, **values: recipe(key=key, **values)) if "key" in passed else recipe

    def params(self) -> dict[str, Any]:
        """The named parameters, checked."""
        from jaxgame.models._ranges import FINITE
        from jaxgame.models.user._user_arguments import user_params

        for name, value in user_params(self.table("params")).items():
            FINITE.check(name, value)
        return self.table("params")

    def measure(self, value: Any) -> Any:
        """A measure from its name, a table or a user's function; or a list of them."""
        from jaxgame.measures._measure import Measure

        if isinstance(value, list):
            return [self.measure(item) for item in value]
        value = self._loaded(value)
        if isinstance(value, type) and issubclass(value, Measure):
            return _call(value, {}, f"the measure {value.__name__}")
        if callable(value) or isinstance(value, Measure):
            return value
        table = value if isinstance(value, dict) else {"name": value}
        maker, arguments = self._named(table, "`measure`", "measure", Measure)
        arguments = {key: self._setting(maker, key, item) for key, item in arguments.items()}
        if isinstance(maker, type):
            return _call(maker, arguments, f"the measure {maker.__name__}")
        return functools.partial(maker, **arguments) if arguments else maker

    def _model(self, table: Mapping[str, Any], where: str, swept: Collection[str] = ()) -> "Call":
        from jaxgame.models.text._recipe import Call, passed_to

        maker, arguments = self._named(table, where, "model", jg.Model)
        where = f"{where} ({table['name']})"
        if isinstance(maker, jg.Model):
            return Call(maker, arguments, where)
        if not callable(maker):
            raise InputError(f"{table['name']} is neither a model nor a function that makes one.")
        accepted = inspect.signature(maker).parameters
        if list(accepted)[:2] == ["t", "x"]:
            raise InputError(
                f'{table["name"]} is an equation, not a model. Write name = "ODE" and '
                f'f = "{table["name"]}", with `states` and `params`.'
            )
        if "params" in arguments and "params" not in accepted and isinstance(maker, type):
            raise InputError(f"{where} takes no `params`. Name them in a table [params] instead.")
        given = [*arguments]
        if passed_to(maker, swept):  # A key is optional, and named parameters go to the formulas.
            given += [n for n in swept if n in accepted or n not in ("key", *self.table("params"))]
        _check_arguments(maker, given, where)
        return Call(maker, arguments, where)

    def _named(
        self, table: Mapping[str, Any], where: str, what: str, base: type
    ) -> tuple[Any, dict[str, Any]]:
        """What the table's `name` stands for, and the rest of the table as its arguments."""
        arguments = dict(table)
        name = arguments.pop("name", None)
        if not isinstance(name, str):
            raise InputError(f'{where} needs a `name` in quotes: a {what}\'s, or "file.py:name".')
        maker = self._loaded(name) if _REFERENCE.fullmatch(name) else _public(name, what, base)
        for key, value in arguments.items():
            arguments[key] = self._argument(key, value)
        return maker, arguments

    def _argument(self, key: str, value: Any) -> Any:
        """An argument, in which a table may stand for a wrapped model or for an event."""
        from jaxgame.models.text._recipe import Call

        if key == "events" and isinstance(value, list):
            return [self._argument("event", item) for item in value]
        if not isinstance(value, dict):
            return self._loaded(value)
        if key == "event":
            _check_arguments(jg.Event, value, "an event")
            return Call(jg.Event, {k: self._loaded(v) for k, v in value.items()}, "an event")
        wrapped = key == "model" or isinstance(value.get("name"), str)
        return self._model(value, f"`{key:.80}`") if wrapped else value

    def _setting(self, measure: Any, key: str, value: Any) -> Any:
        """A measure's argument, in which a table may be a model, a function or a range of times."""
        from jaxgame.cli._axes import read_values
        from jaxgame.models.text._of_model import TextQuantities
        from jaxgame.models.text._recipe import Call, argument_kinds

        if isinstance(value, Call):
            return value(**self.params())
        if not (isinstance(value, dict) and callable(measure)):
            return value
        kinds = argument_kinds(measure, key)
        if Callable in kinds:
            return TextQuantities(tuple((name, str(text)) for name, text in value.items()))
        return read_values(f"`{key}`", value) if kinds == {float} else value

    def _loaded(self, value: Any) -> Any:
        """What "file.py:name" stands for. Any other value is itself."""
        if not isinstance(value, str) or not (match := _REFERENCE.fullmatch(value)):
            return value
        path = self.file(match[1]).resolve()
        if path not in self._modules:
            self._modules[path] = _run_file(path)
        names = self._modules[path]
        if match[2] not in names:
            raise unknown(f"name in {match[1]}:", match[2], [n for n in names if n[0] != "_"])
        return names[match[2]]


def _locate(source: str) -> Path:
    path, shipped = Path(source), examples()
    if path.exists() and not path.is_dir():
        return path
    if source in shipped:
        return shipped[source]
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a TOML file or an example's name.")
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"There is no file {path}. `jaxgame examples` lists specs to start from.")
    raise unknown("file or example", source, shipped)


def _public(name: str, what: str, base: type) -> type:
    """The public subclass of `base` with this name: not `base` itself, nor a result's class."""
    # Each name's module loads on first use, so the others are only looked at to word an error.
    classes = [name for name in vars(jg)["__all__"] if name[0].isupper()]

    def find(name: str) -> Any:
        found = getattr(jg, name) if name in classes else None
        return found if isinstance(found, type) and base in found.__mro__[1:] else None

    if found := find(name):
        return found
    raise unknown(what, name[:80], [name for name in classes if find(name)])


def _run_file(path: Path) -> dict[str, Any]:
    """Run a user's file. It stays out of `sys.modules`, so workers are sent its code."""
    from jaxgame.common._user_code import user_code

    # The command seldom collects garbage, but a user's code may leave large arrays in cycles.
    gc.set_threshold(min(gc.get_threshold()[0], 100_000))
    sys.path.insert(0, str(path.parent))  # As for a script, it can import the files beside it.
    try:
        with user_code(f"Loading {path.name}"):
            return runpy.run_path(str(path), run_name=f"jaxgame_spec_{path.stem}")
    except SystemExit:
        raise InputError(
            f"{path.name} ended the program while loading. "
            'Put its script under `if __name__ == "__main__":`.'
        ) from None
    finally:
        sys.path.remove(str(path.parent))


def _check_arguments(maker: Callable[..., Any], given: Collection[str], where: str) -> None:
    parameters = inspect.signature(maker).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    required = [p.name for p in named if p.default is p.empty]
    check_keys(where, given, required, given if takes_any else [p.name for p in named])


def _call(maker: Callable[..., Any], arguments: Mapping[str, Any], where: str) -> Any:
    from jaxgame.common._user_code import user_code

    _check_arguments(maker, arguments, where)
    with user_code(f"Making {where}"):
        return maker(**arguments)


def start_for(model: Any, x0: Any) -> Any:
    """A spec's `x0`, which may be a function of the model."""
    from jaxgame.common._user_code import user_code

    with user_code("The function for `x0`"):
        return x0(model) if callable(x0) else x0
