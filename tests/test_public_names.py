"""Every public name has real types, says what it returns, and has an example that runs."""

import dataclasses
import doctest
import enum
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxgame as jg

PUBLIC = {name: getattr(jg, name) for name in jg.__all__ if name != "plot"}
PUBLIC |= {f"plot.{name}": getattr(jg.plot, name) for name in jg.plot.__all__}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("jaxgame.")


def functions_of(name):
    """The function of that name, or the class's constructor, public methods and properties."""
    thing = PUBLIC[name]
    if not isinstance(thing, type):
        return {name: thing}
    found = {}
    for member in dir(thing):
        if member == "__init__" or not member.startswith("_"):
            value = inspect.getattr_static(thing, member)
            value = getattr(value, "fget", getattr(value, "__func__", value))
            value = getattr(value, "method", value)  # equinox wraps methods.
            if callable(value) and not isinstance(value, type) and is_ours(value):
                found[f"{name}.{member}"] = inspect.unwrap(value)
    return found


def annotations_of(name):
    found = {}
    for label, function in functions_of(name).items():
        signature = inspect.signature(function)
        for parameter in signature.parameters.values():
            if parameter.name not in ("self", "cls") and not parameter.name.startswith("_"):
                found[f"{label}({parameter.name})"] = parameter.annotation
        if not label.endswith("__init__"):
            found[f"{label}()"] = signature.return_annotation
    if dataclasses.is_dataclass(thing := PUBLIC[name]):
        fields = dataclasses.fields(thing)
        found |= {f"{name}.{f.name}": f.type for f in fields if not f.name.startswith("_")}
    return found


def is_vague(annotation):
    return annotation is inspect.Signature.empty or bool(re.search(r"\bAny\b", str(annotation)))


@pytest.mark.parametrize("name", PUBLIC)
def test_no_type_is_any(name):
    assert not [label for label, kind in annotations_of(name).items() if is_vague(kind)]


@pytest.mark.parametrize("name", [n for n, thing in PUBLIC.items() if not isinstance(thing, type)])
def test_a_function_says_what_it_returns(name):
    assert re.search(r"^Returns:$", inspect.getdoc(PUBLIC[name]), re.MULTILINE)


def is_quick(thing):
    """The examples of models and of codes solve nothing. The others compile, which takes time."""
    return issubclass(thing, jg.Model | enum.Enum) if isinstance(thing, type) else False


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if is_quick(t) else pytest.mark.slow) for n, t in PUBLIC.items()],
)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modules = {"jg": jg, "np": np, "jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, modules, name, None, 0)
    assert any(step.want for step in example.examples), "no example with a result"
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    failed, _ = runner.run(example, out=report.append)
    plt.close("all")
    assert not failed, "".join(report)
