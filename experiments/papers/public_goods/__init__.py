"""Hauert, Wakano and Doebeli, "Ecological public goods games", Theor. Popul. Biol. 73 (2008)."""

import jaxgame as jg


def game(size=8, r=3, b=1, d=1.2):
    """The model in the paper's coordinates: the share of cooperators q, and free space z."""
    return jg.Frequencies(jg.PublicGoods(size, r, b, d), size="free", drop_last=True)


def values_of(diagram, kind):
    return [point.value for point in diagram.points if point.kind == kind]
