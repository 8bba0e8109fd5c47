"""`jaxgame fit`: estimate a model's parameters from a data file."""

import argparse
import inspect
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxgame as jg
from jaxgame.cli._looks import add_look_arguments, looks
from jaxgame.cli._outputs import (
    FIGURES,
    PAGE_WIDTH,
    add_output_arguments,
    check_output,
    figure,
    write_file,
    writing,
)
from jaxgame.cli._report import Report
from jaxgame.cli._spec import Spec, keywords
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._text import columns

# For a model given by name alone: each argument's number of axes, and a valid value for it.
_GUESSES = {
    "DensityGame": {"payoff": (2, 1), "growth": (1, 1)},
    "BirthRateGame": {"payoff": (2, 1), "birth": (1, 2)},
    "LotkaVolterra": {"growth": (1, 1), "interaction": (2, 1)},
    "Replicator": {"payoff": (2, 0)},
    "PublicGoods": {"group_size": (0, 8), "multiplier": (0, 3), "birth": (0, 1), "death": (0, 1)},
}
_NOT_CONVERGED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a CSV, TSV or xlsx file")
    parser.add_argument(
        "model",
        metavar="MODEL",
        help=f"{', '.join(_GUESSES)}; or a TOML spec with [model] and, if needed, [fit]",
    )
    add_output_arguments(parser, out="save the fit as JSON", plot="draw the fit and its residuals")
    parser.add_argument("--table", type=Path, metavar="CSV", help="write the table of estimates")
    add_look_arguments(parser)

    fitting = parser.add_argument_group("the fit").add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    fitting(
        "--loss", help="squares (default), log_squares, poisson, negative_binomial, multinomial"
    )
    fitting("--free", metavar="NAME", help="what to estimate; x0 is the start", **many)
    fitting("--by", metavar="LABEL", help="fit each well or condition apart", **many)
    fitting("--shared", metavar="NAME", help="with --by, the same in every condition", **many)
    fitting("--where", metavar="TEST", help="rows to fit, as 'hour<=116' or well=A1,A2", **many)
    fitting("--fixed", type=_setting(float), metavar="NAME=VALUE", help="hold parameters", **many)
    fitting("--guess", type=_setting(float), metavar="NAME=VALUE", help="first guesses", **many)
    fitting(
        "--bounds",
        type=_setting(_ends),
        metavar="NAME=LOW:HIGH",
        help="an end may be empty",
        **many,
    )
    fitting("--tie", type=_setting(str), metavar="NAME=OTHER", help="make parameters equal", **many)
    fitting("--schedule", type=_setting(str), metavar="NAME=COLUMN", help="follow a column", **many)
    fitting("--columns", metavar="COLUMN", help="the columns to fit, in the states' order", **many)
    fitting("--observe", help="counts, frequencies or total")
    instrument: dict[str, Any] = {"nargs": "?", "const": True, "type": float, "metavar": "VALUE"}
    fitting("--blank", help="added to each value; estimated if no value is given", **instrument)
    fitting("--scale", help="multiplies each value; likewise", **instrument)
    fitting("--detection-limit", type=float, metavar="VALUE", help="the least that can be measured")
    fitting("--x0", type=float, metavar="VALUE", help="the start (default: the first row)", **many)
    fitting("--t0", type=float, help="the time of the start")
    fitting("--starts", type=int, help="guesses to search from (default 64)")
    fitting("--seed", type=int, help="sets the guesses and the bootstrap")
    fitting("--profile", action="store_true", help="add profile-likelihood intervals")
    fitting("--regimes", type=int, metavar="RUNS", help="add the regimes of so many bootstrap fits")

    reading = parser.add_argument_group("the data file, where it is ambiguous").add_argument
    reading("--time", metavar="COLUMN", help="the column of times")
    reading("--series", metavar="COLUMN", help="columns that tell series apart", **many)
    reading("--names", metavar="COLUMN", help="in a long table, the states' names")
    reading("--values", metavar="COLUMN", help="in a long table, their values")
    reading("--ignore", metavar="COLUMN", help="columns to skip", **many)
    reading("--alone", nargs="*", metavar="LABEL", help="where each state was grown by itself")
    reading("--replicates", action="store_true", help="repeated rows or names, or wells in columns")
    reading("--plate", metavar="MAP", help="a file or sheet that says what is in each well")
    reading("--across", action=argparse.BooleanOptionalAction, help="the times run along a row")
    reading("--sep", help="the character between cells")
    reading("--decimal", metavar="MARK", help="the decimal mark")
    reading("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02 is in February")
    reading("--header", type=int, metavar="ROW", help="the row of the column names")
    reading("--sheet", help="the workbook's sheet")
    reading("--encoding", help="the text's encoding")


def _ends(text: str) -> tuple[float | None, ...]:
    low, high = text.split(":")
    return tuple(float(end) if end else None for end in (low, high))


def _setting(convert: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    """An argparse type for NAME=VALUE. argparse words a `ValueError` as a mistake in the option."""

    def setting(text: str) -> tuple[str, Any]:
        name, value = text.split("=", 1)
        return name, convert(value)

    return setting


def _as_flags(message: str, args: argparse.Namespace) -> str:
    """The message with each Python argument that it names written as this command's option."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in vars(args):
            return match[0]
        name = name.replace("_", "-")
        if value == "True":
            return f"`--{name}`"
        if value == "False":
            return f"`--no-{name}`"
        words = re.findall(r"'[^']*'", value) if value.startswith("[") else [value.strip("()")]
        return f"`{' '.join([f'--{name}', *words]).strip()}`"

    return re.sub(r"`(\w+)=([^`{]*)`", flag, message)


def run(args: argparse.Namespace) -> Report:
    try:
        return _run(args)
    except InputError as error:
        raise InputError(_as_flags(str(error), args)) from None


def _run(args: argparse.Namespace) -> Report:
    from jaxgame.data._options import Reading
    from jaxgame.fitting._reading import read_for_fit

    check_output(args.out, (".json",), args.force)
    check_output(args.plot, FIGURES, args.force)
    look = looks(args, args.plot)
    check_output(args.table, (".csv",), args.force)
    if args.table and args.table.resolve() == args.data.resolve():
        raise InputError(f"{args.table} is the data file. Choose another name for the table.")
    given = {name: value for name, value in vars(args).items() if value is not None}
    reading = {name: given[name] for name in keywords(jg.read_series) if name in given}

    accepted = list(inspect.signature(jg.fit).parameters)[2:]  # All but the model and the data.
    options = {name: given[name] for name in accepted if name in given}
    for name in {"fixed", "guess", "bounds", "tie", "schedule"} & set(options):
        options[name] = dict(options[name])
    spec = Spec(args.model) if args.model.lower().endswith(".toml") else None
    if spec:
        options = spec.options("fit", optional=accepted) | options
    model = _from_spec(spec, options) if spec else None
    asked = {name: options.get(name) for name in ("by", "columns", "schedule")}
    data = read_for_fit(args.data, Reading(**reading), model, **asked)
    fit: Any = jg.fit(model if spec else _by_name(args.model, data, options), data, **options)
    if args.out:
        with writing(args.out) as draft:
            fit.save(draft)
    if args.plot and isinstance(fit, jg.Fits):
        with figure(args.plot) as drawing:
            jg.plot.fit(fit, drawing, **look)
    elif args.plot:
        with figure(args.plot, (PAGE_WIDTH, 4.5)) as drawing:
            top, bottom = drawing.subplots(2, sharex=True, height_ratios=(2, 1))
            jg.plot.fit(fit, top, **look).set_xlabel("")
            jg.plot.residuals(fit, bottom, **look | {"title": None, "legend": False})
    return (_report_all if isinstance(fit, jg.Fits) else _report)(fit, args, options.get("seed", 0))


def _from_spec(spec: Spec, options: dict[str, Any]) -> Any:
    """The model, or a builder: of the named parameters, or one whose arguments have guesses."""
    from jaxgame.models._parameters import get
    from jaxgame.models.text._recipe import Recipe, passed_to

    named = spec.params()
    model = spec.model([*named, *options.get("guess", ()), *options.get("bounds", ())])
    if isinstance(model, Recipe):
        # A builder's parameters are those that have a guess. The model's own join when asked for.
        keys = ("free", "fixed", "guess", "bounds", "tie", "schedule", "shared")
        others = ["x0", *(k for k in ("blank", "scale") if options.get(k, False) is not False)]
        asked = [options.get(key, ()) for key in keys]
        listed = [name for names in asked for name in ([names] if type(names) is str else names)]
        wholes = [*named, *(str(name).partition("[")[0] for name in listed)]
        passed = passed_to(model.call.maker, options.get("guess", ()))
        example = model(**{name: options["guess"][name] for name in passed})
        own = {
            name: get(example, name)
            for name in wholes
            if name not in (*others, *passed) and not model.needs_building(name)
        }
        options["guess"] = named | own | options.get("guess", {})
    return model


def _by_name(name: str, data: Any, options: dict[str, Any]) -> Any:
    """A built-in model with a state for each column of the data."""
    import numpy as np

    from jaxgame.data._table import find_column

    known = {key.lower(): key for key in _GUESSES}
    if name.lower() not in known:
        error = unknown("model", name, _GUESSES)
        raise InputError(f"{error} For any other model, give a TOML spec.")
    name = known[name.lower()]
    scheduled = [find_column(c, data.variables) for c in options.get("schedule", {}).values()]
    states = options.get("columns") or [c for c in data.data_vars if c not in scheduled]
    count = len(options.get("x0", states))
    arguments: dict[str, Any] = {
        key: np.full((count,) * axes, value) for key, (axes, value) in _GUESSES[name].items()
    }
    if count == len(states) and "states" in inspect.signature(getattr(jg, name)).parameters:
        arguments["states"] = states
    return getattr(jg, name)(**arguments)


def _findings(fit: Any, args: argparse.Namespace, seed: int) -> tuple[list[str], Any, Any]:
    """What was asked for beyond the fit as text; and everything as plain values and as a table."""
    from jaxgame.fitting._saving import results

    text, data, table = [], results(fit), fit.table
    if args.profile:
        ends = fit.profile()[["low", "high"]].to_dataframe()
        table = table.join(ends.add_prefix("profile_"))
        data["table"] = table.reset_index().to_dict("list")
        rows = [
            (name, *("open" if math.isnan(v) else v for v in pair))
            for name, *pair in ends.itertuples()
        ]
        text.append(columns([("profile interval", "low", "high"), *rows]))
    if args.regimes is not None:
        data["regimes"] = fit.regimes(args.regimes, seed=seed).to_dict()
        text.append(columns([("regime", "share"), *data["regimes"].items()]))
    return text, data, table


def _report(fit: Any, args: argparse.Namespace, seed: int) -> Report:
    text, data, table = _findings(fit, args, seed)
    if args.table:
        write_file(table, args.table)
    return Report("\n\n".join([str(fit), *text]), data, 0 if fit.converged else _NOT_CONVERGED)


def _report_all(fits: Any, args: argparse.Namespace, seed: int) -> Report:
    from jaxgame.fitting._selection import title

    text, entries, table = [str(fits)], [], fits.table
    for key, member in fits._members.items():
        if isinstance(member, str):
            entries.append({"label": key, "failed": member})
            continue
        more, data, own = _findings(member, args, seed)
        text += [f"{title(fits.by, key)}\n{part}" for part in more]
        entries.append({"label": key} | data)
        for column in own.columns.difference(member.table.columns, sort=False):
            table.loc[[(*key, name) for name in own.index], column] = own[column].to_numpy()
    if args.table:
        write_file(table, args.table)
    data = {"by": fits.by, "aic": fits.aic, "converged": fits.converged, "fits": entries}
    return Report("\n\n".join(text), data, 0 if fits.converged else _NOT_CONVERGED)
