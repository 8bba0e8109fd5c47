"""Random values, written out in a random layout and dialect, must come back exactly."""

import csv
import io

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STATES = ["prey", "fox", "mite"]
FLASKS = ["a1x", "beta", "gamma ray", "ω"]


def wide(flasks, states, times, values):
    rows = [[f, t, *values[i, j]] for i, f in enumerate(flasks) for j, t in enumerate(times)]
    return [["flask", "day", *states], *rows]


def long(flasks, states, times, values):
    places = np.ndindex(values.shape)
    rows = [[times[j], states[k], flasks[i], values[i, j, k]] for i, j, k in places]
    return [["day", "species", "flask", "count"], *rows]


def across(flasks, states, times, values):
    rows = [
        [f, s, "", *values[i, :, k]] for i, f in enumerate(flasks) for k, s in enumerate(states)
    ]
    return [["flask", "species", "day", *times], *rows]


def tables(flasks, states, times, values):
    return [
        [[flask], ["day", *states], *([t, *values[i, j]] for j, t in enumerate(times))]
        for i, flask in enumerate(flasks)
    ]


def stacked(*parts):
    return [row for table in tables(*parts) for row in (*table, [])]


def abreast(flasks, states, times, values):
    width = len(states) + 2
    lines = zip(*tables(flasks, states, times, values), strict=True)
    return [[cell for row in line for cell in row + [""] * (width - len(row))] for line in lines]


def two_headers(flasks, states, times, values):
    upper = ["", *(name for flask in flasks for name in [flask] + [""] * (len(states) - 1))]
    rows = [[t, *values[:, j].ravel()] for j, t in enumerate(times)]
    return [upper, ["day", *states * len(flasks)], *rows]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("layout", [wide, long, across, stacked, abreast, two_headers])
def test_what_was_written_is_read(read, layout, seed):
    rng = np.random.default_rng([seed, *layout.__name__.encode()])
    flasks, states = FLASKS[: rng.integers(2, 5)], STATES[: rng.integers(1, 4)]
    times = np.cumsum(rng.integers(1, 9, rng.integers(4, 9))) / 2
    values = rng.normal(1, 2, (len(flasks), len(times), len(states))) * 10.0 ** rng.integers(-6, 9)
    values[:, 3:][rng.random(values[:, 3:].shape) < 0.2] = np.nan
    values[0, -1] = 1.5  # A time with no value at all is the reader's to keep or to drop.
    sep, mark = [(",", "."), ("\t", "."), (";", ","), ("\t", ",")][rng.integers(4)]
    missing = rng.choice(["", "NA", "-", "OVRFLW"])

    def written(cell):
        if isinstance(cell, str):
            return cell
        return missing if np.isnan(cell) else repr(float(cell)).replace(".", mark)

    above = [["Run 7"], ["Operator", "A. N. Other"], []] * rng.integers(2)
    below = [[], ["Exported on Friday"]] * rng.integers(2)
    text = io.StringIO()
    csv.writer(
        text, delimiter=sep, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]).item()
    ).writerows(map(written, row) for row in above + layout(flasks, states, times, values) + below)
    data = read(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    assert list(data["series"].values) == flasks
    np.testing.assert_array_equal(data["time"], times)
    np.testing.assert_array_equal(np.stack([data[s] for s in states], axis=-1), values)
