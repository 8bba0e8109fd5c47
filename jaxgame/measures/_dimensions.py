"""The names and labels that a user gives to the dimensions of their results."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgame.common._arguments import by_name, names
from jaxgame.common._errors import InputError, unknown
from jaxgame.measures._measure import Variable


def checked_dims(dims: Any) -> dict[str, tuple[str, ...]]:
    """The user's `dims`, with a tuple of names for each result."""
    checked = {name: tuple(names("dims", own)) for name, own in by_name("dims", dims).items()}
    for name, own in checked.items():
        if len(set(own)) < len(own):
            raise InputError(
                f"The dimensions of {name!r} need different names, such as ('row', 'state'); "
                f"got {own}."
            )
    return checked


def with_dims(
    variables: Mapping[str, Variable], dims: Mapping[str, tuple[str, ...]], states: int
) -> dict[str, Variable]:
    """The variables with the user's names for their dimensions, which must fit their shapes."""
    named, lengths = dict(variables), {"state": states}
    for name, own in dims.items():
        if name not in variables:
            raise unknown("result in `dims`:", name, variables)
        shape = variables[name].shape
        if len(own) != len(shape):
            raise InputError(
                f"The result {name!r} has shape {shape}, but `dims` gives it {own}. "
                "Give one name for each of its axes."
            )
        for dim, length in zip(own, shape, strict=True):
            if lengths.setdefault(dim, length) != length:
                raise InputError(
                    f"The dimension {dim!r} has length {lengths[dim]}, but {length} in the result "
                    f"{name!r}. Give that one another name."
                )
        named[name] = dataclasses.replace(variables[name], dims=own)
    return named


def checked_coords(coords: Any, variables: Mapping[str, Variable]) -> dict[str, np.ndarray]:
    """The user's `coords`, as one array of numbers or of text for each dimension."""
    lengths = {d: n for v in variables.values() for d, n in zip(v.dims, v.shape, strict=True)}
    lengths.pop("state", None)  # The model labels it.
    checked = {}
    for dim, given in by_name("coords", coords).items():
        if dim not in lengths:
            raise unknown("dimension in `coords`:", dim, lengths)
        checked[dim] = labels = np.array(given)
        if labels.shape != (lengths[dim],) or labels.dtype.kind not in "biufU":
            raise InputError(
                f"`coords` must give {lengths[dim]} numbers or names for {dim!r}; "
                f"got {given!r:.80}."
            )
    return checked
