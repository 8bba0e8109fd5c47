"""Every name, argument, flag and key of every release is still there, and means the same."""

import dataclasses
import json

import pytest
from promises.releases import HERE, RELEASES
from promises.surface import breaks, members, python_surface, signature_of, surface

import jaxgame as jg


def promised(release):
    return json.loads((HERE / release / "surface.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("release", RELEASES)
def test_the_surface_of_a_release_is_kept(release):
    found = breaks(promised(release), surface())
    assert not found, "\n".join(found)


def released(model, t1=1, *, rtol=None):
    """The function that the changes below start from."""


@pytest.mark.parametrize(
    ("changed", "is_kept"),
    [
        (lambda model, t1=1.0, *, rtol=None: 0, True),
        (lambda model, t1=1, *, key=None, rtol=None: 0, True),
        (lambda model, t1=1, rtol=None: 0, True),
        (lambda model=None, t1=1, *, rtol=None: 0, True),
        (lambda model, t1=2, *, rtol=None: 0, False),
        (lambda model, t1, *, rtol=None: 0, False),
        (lambda game, t1=1, *, rtol=None: 0, False),
        (lambda model, t0=0, t1=1, *, rtol=None: 0, False),
        (lambda model, *, t1=1, rtol=None: 0, False),
        (lambda model, /, t1=1, *, rtol=None: 0, False),
        (lambda model, t1=1: 0, False),
        (lambda model, t1=1, *, key, rtol=None: 0, False),
    ],
)
def test_a_signature_may_only_grow(changed, is_kept):
    found = breaks({"f": signature_of(released)}, {"f": signature_of(changed)})
    assert len(found) == (0 if is_kept else 1)


def test_a_field_may_become_a_property_but_may_not_go():
    @dataclasses.dataclass
    class Old:
        x: float
        period: float

    class New:
        x = property(lambda self: 0)
        frequency = 1

    assert breaks(members("Run", Old), members("Run", New)) == ["Run.period is gone"]


def test_a_break_in_the_package_itself_is_seen(monkeypatch):
    before = python_surface()
    monkeypatch.setattr(jg, "__all__", [name for name in jg.__all__ if name != "jacobian"])
    monkeypatch.setattr(jg, "sweep", lambda model, axes: None)
    names = sorted(line.split()[0] for line in breaks(before, python_surface()))
    assert names == ["jg.jacobian", "jg.sweep"]
