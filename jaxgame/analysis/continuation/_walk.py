"""Walk along a curve by predictor-corrector steps, in NumPy.

    predict -> correct -> accept -> predict ...
                       -> reject -> predict, with half the step

The walk ends on a wall, where it closes on itself, where the curve says that it ends, when it is
stuck, or after `_MOST_NODES`. docs/continuation.md lists these, and `threshold/_traced_walk` says
why there is a second walk in JAX.
"""

from typing import NamedTuple

import numpy as np

from jaxgame.analysis.continuation._arclength import CLOSED, Curve, CurvePoint, Wall, norm, padded
from jaxgame.analysis.continuation._steps import (
    FEWEST_IN_LOOP,
    FIRST_STEP,
    LARGEST_TURN,
    SHORTEST_STEP,
    next_step,
    turn_of_step,
)

# Far more than any curve across the range needs. It stops one that winds on for ever.
_MOST_NODES = 3000

# A node this near to a wall is on it.
_ON_WALL = 1e-13
# Equations may be singular on a wall, so each step covers only this share of the way to it, and
# the last `_WALL_GAP` is extrapolated along the tangent. The error of that is the gap squared.
_APPROACH, _WALL_GAP = 0.9, 1e-5
# A curve that lies in a wall has a height and a slope of rounding errors alone. Up to these
# sizes, it has not crossed the wall and is not heading for it.
_ROUNDED_HEIGHT, _ROUNDED_SLOPE = 1e-12, 1e-11

# How many times its last Newton step a node may be off, and what rounding adds to that.
_ERROR_MARGIN, _ROUNDING = 10, 1e-12
# A step as short as Newton's own error would creep on past a corner, off the curve. So the error
# must be below this share of the step.
_LARGEST_ERROR = 0.1

# A point this near to a node, or to the chord between two, is on the curve.
_ON_CURVE = 1e-7
# Within this share of a chord's length it may be, and the corrector decides. The curve strays
# from a chord by about LARGEST_TURN / 8 of its length, so this is generous.
_NEAR_CHORD = 0.2
_SAME_SOLUTION = 1e-6


class Prediction(NamedTuple):
    """A guess at the next node, and the plane through it on which to correct it."""

    guess: np.ndarray
    normal: np.ndarray
    length: float
    tangent: np.ndarray
    wall: Wall | None
    """The first wall that the tangent meets."""
    gap: float
    """The distance to that wall, or infinity."""
    lands: bool
    """Whether the plane is that wall, so that the node will be the last."""


def walk(curve: Curve, start: CurvePoint, step: float = FIRST_STEP) -> tuple[list[CurvePoint], str]:
    """Follow the curve from `start` along its tangent. Gives the nodes, and why they end."""
    nodes, node = [start], start
    while len(nodes) < _MOST_NODES:
        ahead = predict(curve, node, step)
        wall = ahead.wall
        if wall is not None and ahead.gap <= _ON_WALL:
            return nodes, wall.reason

        accepted = correct(curve, node, ahead)
        if accepted is None:
            if wall is not None and ahead.gap <= _WALL_GAP:
                extrapolated = CurvePoint(node.u + ahead.gap * ahead.tangent, ahead.tangent)
                return [*nodes, extrapolated], wall.reason
            step = ahead.length / 2
            if step < SHORTEST_STEP:
                return nodes, curve.stuck(nodes)
            continue

        new, turn = accepted
        nodes.append(new)
        if wall is not None and ahead.lands:
            return nodes, wall.reason
        if _has_closed(curve, nodes):
            return [*nodes[:-1], start], CLOSED
        if reason := curve.ending(nodes):
            return nodes, reason
        node, step = curve.prepare(new), next_step(ahead.length, turn)
    return nodes, f"it had not ended after {_MOST_NODES} steps"


def predict(curve: Curve, node: CurvePoint, step: float) -> Prediction:
    """Go `step` along the tangent, or less if a wall comes first."""
    scale = curve.scale(node)
    tangent = node.tangent / norm(node.tangent / scale)
    gap, wall = _first_wall(curve.walls, node.u, tangent, scale)
    lands = wall is not None and wall.regular and gap <= step
    if wall is not None and lands:
        normal = padded(wall.normal, len(tangent))
        # The bounded unknown is set, not added up to, so that it ends exactly on its limit.
        guess = np.where(normal == 0, node.u + gap * tangent, wall.level * normal)
    else:
        normal = tangent / scale**2
        guess = node.u + min(step, _APPROACH * gap) * tangent
    length = norm((guess - node.u) / scale)
    return Prediction(guess, normal, length, tangent, wall, gap, lands)


def _first_wall(
    walls: list[Wall], u: np.ndarray, tangent: np.ndarray, scale: np.ndarray
) -> tuple[float, Wall | None]:
    gap, first = np.inf, None
    for wall in walls:
        fall = -wall.rise(tangent)
        is_ahead = fall > 0 and fall > _ROUNDED_SLOPE * wall.height_scale(scale)
        if is_ahead and (distance := wall.height(u) / fall) < gap:
            gap, first = distance, wall
    return gap, first


def correct(curve: Curve, old: CurvePoint, ahead: Prediction) -> tuple[CurvePoint, float] | None:
    """The next node and the angle turned to reach it, or None if the step is rejected."""
    if ahead.gap <= _WALL_GAP and not ahead.lands:
        return None
    new, scale = curve.solve(ahead.guess, ahead.normal, old), curve.scale(old)
    if new is None or any(_is_behind(wall, new.u, scale) for wall in curve.walls):
        return None
    if new.error > _LARGEST_ERROR * ahead.length and not ahead.lands:
        return None
    before = old.tangent / scale
    swing = norm(new.tangent / scale - before / norm(before))
    miss = norm((new.u - ahead.guess) / scale) - _ERROR_MARGIN * (old.error + new.error) - _ROUNDING
    turn = turn_of_step(swing, miss, ahead.length)
    return (new, turn) if turn <= LARGEST_TURN else None


def _is_behind(wall: Wall, u: np.ndarray, scale: np.ndarray) -> bool:
    height = wall.height(u)
    return height < 0 and height < -_ROUNDED_HEIGHT * wall.height_scale(scale)


def _has_closed(curve: Curve, nodes: list[CurvePoint]) -> bool:
    """Whether the last step passed the first node. Other curves see to this in `ending`."""
    if not curve.has_fixed_unknowns or len(nodes) <= FEWEST_IN_LOOP:
        return False
    return passes_through(curve, nodes[-2:], nodes[0].u)


def walk_both_ways(curve: Curve, start: CurvePoint) -> tuple[list[CurvePoint], tuple[str, str]]:
    """The whole curve through `start`, and why it ends at its first node and at its last."""
    forward, last = walk(curve, start)
    if last == CLOSED:
        return forward, (CLOSED, CLOSED)
    backward, first = walk(curve, start.reversed())
    return [node.reversed() for node in backward[:0:-1]] + forward, (first, last)


def between(curve: Curve, a: CurvePoint, b: CurvePoint, fraction: float) -> CurvePoint | None:
    """The node that lies this fraction of the way from `a` to its neighbour `b`."""
    b, scale, s = curve.align(b, a), curve.scale(a), fraction
    chord = b.u - a.u
    # The guess is the cubic Hermite interpolant: the chord, plus a bend that meets both tangents.
    first, second = (n.tangent * norm(chord / scale) / norm(n.tangent / scale) for n in (a, b))
    bend = s * (1 - s) * ((1 - s) * (first - chord) - s * (second - chord))
    return curve.solve(a.u + s * chord + bend, chord / scale**2, a)


def nearest_on_chords(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each chord between rows: the fraction of the way at which it is nearest to the origin,
    its distance there, and its length."""
    chords = np.diff(offsets, axis=0)
    squares = (chords**2).sum(axis=1)
    fractions = np.clip(-(offsets[:-1] * chords).sum(axis=1) / squares, 0, 1)
    misses = np.linalg.norm(offsets[:-1] + fractions[:, None] * chords, axis=1)
    return fractions, misses, np.sqrt(squares)


def passes_through(curve: Curve, nodes: list[CurvePoint], u: np.ndarray, skip: int = 0) -> bool:
    """Whether the curve meets `u`, whatever the first `skip` unknowns are."""
    scale = curve.scale(CurvePoint(u, u))[skip:]
    offsets = (np.array([node.u[skip:] for node in nodes]) - u[skip:]) / scale
    if np.abs(offsets).max(axis=1).min() < _ON_CURVE:
        return True
    chords = np.diff(offsets, axis=0)
    _, misses, lengths = nearest_on_chords(offsets)
    for i in np.flatnonzero(misses < _NEAR_CHORD * lengths):
        if misses[i] < _ON_CURVE:
            return True
        # Start from the chord, not from `u`, which may solve the equations on another branch.
        normal = padded(chords[i] / scale, len(u))
        a, chord = nodes[i], nodes[i + 1].u - nodes[i].u
        guess = a.u + chord * (normal @ (u - a.u)) / (normal @ chord)
        node = curve.solve(guess, normal, a if a.data is not None else nodes[i + 1])
        if node is not None and norm((node.u - u)[skip:] / scale) < _SAME_SOLUTION:
            return True
    return False
