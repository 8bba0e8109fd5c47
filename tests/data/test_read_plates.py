"""Plate readers' files and plate maps. Each sample is written here from the values in `OD`."""

import datetime
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgame as jg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WELLS = ["A1", "A2", "B1", "B2"]
SECONDS = [0, 1800, 3600, 5400]
HOURS = [0, 0.5, 1, 1.5]
CLOCK = ["0:00:00", "0:30:00", "1:00:00", "1:30:00"]
OD = np.round(0.05 + np.arange(4)[:, None] / 100 + np.arange(4) / 8, 4)


def line(*parts):
    return ",".join(str(cell) for part in parts for cell in np.atleast_1d(part)) + "\n"


def in_rows(values=OD, labels=WELLS):
    return "".join(line(label, row) for label, row in zip(labels, values, strict=True))


def in_columns(times, values=OD):
    return "".join(line(time, row) for time, row in zip(times, values.T, strict=True))


def grid(values, corner=""):
    return line(corner, 1, 2) + line("A", values[:2]) + line("B", values[2:])


def per_well(values):
    return "".join(
        "Cycles / Well\n"
        + CYCLES.replace("Cycle Nr.", well)
        + in_rows([row, 0 * row, row + 1, row - 1], ["Mean", "StDev", "1_0", "0_1"])
        + "\n"
        for well, row in zip(WELLS, values, strict=True)
    )


def gen5(title, values=OD, wells=slice(None)):
    names = line("", "Time", "T∞ 600", WELLS[wells])
    return f"{title}\n\n" + names + in_columns(GEN5_TIMES, values[wells]) + "\n"


TECAN = "Application: i-control\nDate:,11/12/2026\nTime:,9:14:22\nKinetic Cycles,,,4\n\n"
CYCLES = line("Cycle Nr.", 1, 2, 3, 4) + line("Time [s]", SECONDS) + line("Temp. [°C]", [37.1] * 4)
GEN5 = "Software Version,3.1\nDate,3/14/2026\nTime,10:15:00\nReader Type:,H1\n\nLayout\n"
GEN5 += grid(["wt", "wt", "ko", ""]) + "\n"
GEN5_NAMES = line("", "Time", "T° 600", WELLS)
GEN5_TIMES = [f",{time},30.0" for time in CLOCK]
RESULTS = "\nResults\n,,1,2\n,A,3.1,2.9,Max V\n,,0:40:00,0:42:00,Lagtime\n,B,1.5,1.7,Max V\n"
MARS = "User: USER,Test run no.: 17\nTest name: growth,Date: 15/10/2025\nAbsorbance\n\n"
MARS_TIMES = ["0 h ", "0 h 30 min", "0 h 60 min", "1 h 30 min"]
SOFTMAX = "##BLOCKS= 1\nPlate:,Plate1,1.3,TimeFormat,Kinetic,Absorbance,Raw,FALSE,4,5400,1800\n"
SOFTMAX_NAMES = line("Time", "Temperature(¡C)", WELLS)
PICTURES = SOFTMAX.replace("TimeFormat", "PlateFormat")
SOFTMAX_END = "\n~End\nGroup: Unknowns\nSample,Well,Rate\n1,A1,0.3\n~End\nOriginal Filename: x\n"

LAYOUTS = {
    "bare times": (line("", SECONDS) + in_rows(), SECONDS),
    "named wells": (line("Well", SECONDS) + in_rows(), SECONDS),
    "titled corner": ("Run 7\n\n" + line("OD600", HOURS) + in_rows(), HOURS),
    "clock": (line("Time", CLOCK) + line("T° 600", [30] * 4) + in_rows(), HOURS),
    "counted": (line("well", [f"Day {d}" for d in range(4)]) + in_rows(), range(4)),
    "with a mean": (line("", HOURS, "Mean") + in_rows() + line("Mean", OD.mean(0)), HOURS),
    "i-control, rows": (TECAN + CYCLES + in_rows() + "\n\nEnd Time:,11/12/2026 11:14\n", SECONDS),
    "i-control, stopped early": (
        TECAN
        + line("Cycle Nr.", "Time [s]", "Temp. [°C]", WELLS)
        + in_columns([f"{k + 1},{t},37" for k, t in enumerate(SECONDS)])
        + "5\n6\n\nEnd Time:,11/12/2026 11:14\n",
        SECONDS,
    ),
    "Magellan, rows": (
        line("", [f"{t}s" for t in SECONDS]) + line("", ["37.0 °C"] * 4) + in_rows(),
        SECONDS,
    ),
    "Magellan, columns": (
        line("", "", WELLS)
        + in_columns([f"{t}s,37.0 °C" for t in SECONDS])
        + "Date of measurement: 2026-01-05/Time of measurement: 10:00:00\n",
        SECONDS,
    ),
    "Gen5, stopped early": (
        GEN5 + "600\n\n" + GEN5_NAMES + in_columns(GEN5_TIMES) + ",0:00:00\n" * 3 + RESULTS,
        HOURS,
    ),
    "MARS": (
        MARS
        + line("Well Row", "Well Col", "Content", ["Raw Data (600)"] * 4)
        + line("", "", "Time", MARS_TIMES)
        + in_rows(labels=[f"{w[0]},{w[1]},Sample X{k}" for k, w in enumerate(WELLS)]),
        HOURS,
    ),
    "SoftMax, columns": (
        SOFTMAX
        + line("Time", "Temperature(¡C)", WELLS, "B3")
        + in_columns([f"{t},37" for t in ("0:00", "30:00", "1:00:00", "1:30:00")])
        + SOFTMAX_END,
        HOURS,
    ),
    "SoftMax, plates": (
        PICTURES
        + line("", "Temperature(¡C)", 1, 2)
        + "".join(
            line(t, 37, od[:2]) + line("", "", od[2:]) + "\n"
            for t, od in zip(CLOCK, OD.T, strict=True)
        )
        + ",,1,2\n,,0.3,0.4\n,,0.5,0.6\n"
        + SOFTMAX_END,
        HOURS,
    ),
    "SoftMax, under an hour": (
        SOFTMAX + SOFTMAX_NAMES + in_columns([f"{m}:30,37" for m in range(4)]) + "4:30,9\n~End\n",
        (np.arange(4) + 0.5) / 60,
    ),
    "i-control, several reads per well": (TECAN + per_well(OD) + "End Time:,12:00\n", SECONDS),
    "i-control, then an endpoint": (
        TECAN + CYCLES + in_rows() + "\nLabel: last\n<>,1,2,3\nA,7,8,9\nB,7,8,9\n",
        SECONDS,
    ),
    "MARS, times in the names": (
        MARS
        + line("Well", [f"Raw Data (600) {k + 1} - {t}" for k, t in enumerate(MARS_TIMES)])
        + in_rows(),
        HOURS,
    ),
    "Nivo": (
        "WELL RESULTS\n\n,Cycle,1,2,3,4\n,Plate,0,0,0,0\n"
        + line("Well", "Time(s)", SECONDS)
        + in_rows(labels=[f"{well}," for well in WELLS])
        + "PARAMETERS\n\nKINETIC CYCLES,4\n",
        SECONDS,
    ),
    "a grid for each cycle": (
        MARS
        + "".join(
            f"Cycle {k + 1} ({t})\n\n" + grid(OD[:, k]) + "\n" for k, t in enumerate(MARS_TIMES)
        ),
        HOURS,
    ),
    "in two parts": (
        line("Time [h]", HOURS[:2])
        + in_rows(OD[:, :2])
        + "\n"
        + line("Time [h]", HOURS[2:])
        + in_rows(OD[:, 2:]),
        HOURS,
    ),
}
SAVED_AS = {
    "commas": lambda text: text,
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "padded": lambda text: "".join(r + "," * (12 - r.count(",")) + "\n" for r in text.split("\n")),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";")),
}


def assert_plate(data, times, name="value", values=OD):
    assert list(data["well"].values) == list(data["series"].values) == WELLS
    np.testing.assert_allclose(data["time"], list(times))
    np.testing.assert_allclose(data[name], values)


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_readers_layout_gives_the_same_plate(read, layout, saved):
    text, times = LAYOUTS[layout]
    data = read(SAVED_AS[saved](text), replicates=True)
    assert list(data.data_vars) == ["value"]
    assert_plate(data, times)


def test_wells_in_rows_need_no_option_and_give_no_warning(read):
    with warnings.catch_warnings(action="error"):
        for layout in ("bare times", "i-control, rows", "MARS"):
            text, times = LAYOUTS[layout]
            assert_plate(data := read(text), times)
    assert list(data["Content"].values) == [f"Sample X{k}" for k in range(4)]
    assert_plate(read(LAYOUTS["i-control, rows"][0], header=6), SECONDS)
    assert_plate(jg.read_series(pd.DataFrame(OD, WELLS, SECONDS)), SECONDS)


def test_columns_named_like_wells_stay_columns_unless_asked(read):
    assert list(read(line("hours", WELLS) + in_columns(HOURS)).data_vars) == WELLS


@pytest.mark.parametrize(
    "text",
    [
        TECAN + "OD\n" + CYCLES + in_rows() + "\nGFP\n" + CYCLES + in_rows(900 * OD),
        TECAN + "OD\n" + per_well(OD) + "GFP\n" + per_well(900 * OD),
        gen5("OD") + gen5("GFP", 900 * OD),
        "".join(
            gen5(title, values, slice(2)) + gen5("", values, slice(2, 4))
            for title, values in (("OD", OD), ("GFP", 900 * OD))
        ),
        line("Well", "Content", ["OD"] * 4, ["GFP"] * 4)
        + line("", "Time [h]", HOURS, HOURS)
        + in_rows(np.hstack([OD, 900 * OD]), [f"{well},X" for well in WELLS]),
        line("OD", [""] * 5, "GFP")
        + line("hour", WELLS, "", "hour", WELLS)
        + "".join(line(t, od, "", t, 900 * od) for t, od in zip(HOURS, OD.T, strict=True)),
    ],
)
def test_each_channel_is_a_variable(read, text):
    data = read(text)
    assert list(data.data_vars) == ["OD", "GFP"]
    assert_plate(data, data["time"].values, "OD")
    assert_plate(data, data["time"].values, "GFP", 900 * OD)


def test_channels_that_are_read_a_moment_apart_are_not_merged(read):
    text = line("Well", "Content", ["OD"] * 4, ["GFP"] * 4)
    text += line("", "Time [s]", SECONDS, np.add(SECONDS, 9))
    data = read(text + in_rows(np.hstack([OD, 900 * OD]), [f"{well},X" for well in WELLS]))
    assert_plate(data.sel(time=SECONDS), SECONDS, "OD")
    np.testing.assert_allclose(data["GFP"].dropna("time"), 900 * OD)


def test_softmax_wavelengths_are_variables_in_either_format(read):
    times = [f"{t},37" for t in CLOCK]
    columns = SOFTMAX + SOFTMAX_NAMES + in_columns(times) + "\n" + in_columns(times, 9 * OD)
    pictures = PICTURES + ",Temperature(¡C),1,2,,1,2\n"
    for time, od in zip(times, OD.T, strict=True):
        pictures += line(time, od[:2], "", 9 * od[:2]) + line(",", od[2:], "", 9 * od[2:]) + "\n"
    for text in (columns, pictures):
        assert_plate(data := read(text + SOFTMAX_END), HOURS, "Lm1")
        assert_plate(data, HOURS, "Lm2", 9 * OD)


@pytest.mark.parametrize(
    "plate",
    [
        lambda k: f"Plate Number,P{k}\nTime,10:15:00\n\n" + gen5(600, k * OD),
        lambda k: (
            SOFTMAX.replace("Plate1", f"P{k}")
            + SOFTMAX_NAMES
            + in_columns([f"{t},37" for t in CLOCK], k * OD)
            + "~End\n"
        ),
    ],
)
def test_an_experiments_plates_are_series_and_not_channels(read, plate):
    data = read(plate(1) + plate(2), replicates=True)
    assert list(data["plate"].values) == ["P1"] * 4 + ["P2"] * 4
    np.testing.assert_allclose(data["value"], np.vstack([OD, 2 * OD]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SOFTMAX.replace("Kinetic", "Endpoint") + SOFTMAX_NAMES + ",37,1,2,3,4\n", "no kinetic"),
        (
            SOFTMAX
            + SOFTMAX_NAMES
            + in_columns([f"{t},37" for t in ("0:00", "30:00:00", "1:00:00", "1:30:00")]),
            "goes back in row 6. A spreadsheet",
        ),
        (per_well(OD).replace("Mean", "Middle"), "Row 1 starts the reads of one well"),
    ],
)
def test_an_export_that_cannot_be_read_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(jg.InputError, match=cause):
        read(text)


def test_a_workbook_with_two_channels_a_map_and_times_past_a_day(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "plate.xlsx"
    book.active.append(["Software Version", "1.0"])
    # Excel shows a time of more than a day as a date in 1900.
    times = [
        datetime.time(0, 30),
        datetime.time(12),
        datetime.datetime(1900, 1, 1, 1),
        "2.00:00:00",
    ]
    for channel, scale in ((600, 1), ("Green", 900)):
        for row in ([], [channel], [], [None, "Time", *WELLS]):
            book.active.append(row)
        for time, values in zip(times, scale * OD.T, strict=True):
            book.active.append([None, time, *values])
    page = book.create_sheet("map")
    for row in (["strain", 1, 2], ["A", "wt"], ["B", None, "ko"]):
        page.append(row)
    book.save(path)
    with pytest.warns(UserWarning, match="2 tables, from rows 5, 13.*channels"):
        assert_plate(jg.read_series(path, sheet="Sheet"), [0.5, 12, 25, 48], "600")
    np.testing.assert_allclose(jg.read_series(path, sheet="Sheet", header=5)["B1"], OD[2:3])
    np.testing.assert_allclose(jg.read_series(path, sheet="Sheet", header=13)["B1"], 900 * OD[2:3])
    assert list(jg.read_series(path, plate="map")["strain"].values) == ["wt", "ko"]


def test_tables_titled_as_plates_are_series_and_the_map_may_say_which(read):
    text = "".join(f"Plate {k}\n" + line("", HOURS) + in_rows(k * OD) for k in (1, 2))
    plate = pd.DataFrame({"plate": ["plate 2", "plate 1"], "well": "A2", "drug": ["b", "a"]})
    data = read(text, plate=plate)
    assert list(data["drug"].values) == ["a", "b"]
    np.testing.assert_allclose(data["value"], [OD[1], 2 * OD[1]])


MAPS = {
    "grids": "Strain\n" + grid(["wt", "wt", "ko 1", ""]) + "\n" + grid([0, 2.5, 0, ""], "dose"),
    "list": "My plate\nWell,Strain,dose\nB01,ko 1,0\na01,wt,0\nA02,wt,2.5\nB02,,\n",
    "row and column": "row;column;Strain;dose\nA;1;wt;0\nA;2;wt;2,5\nB;1;ko 1;0\n",
}


@pytest.mark.parametrize("form", MAPS)
@pytest.mark.parametrize("layout", ["bare times", "SoftMax, columns"])
def test_a_plate_map_labels_the_wells(read, tmp_path, form, layout):
    (path := tmp_path / "map.csv").write_text(MAPS[form])
    with pytest.warns(UserWarning, match="leaves empty were left out: 'B2'"):
        data = read(LAYOUTS[layout][0], plate=path)
    assert list(data["Strain"].values) == ["wt", "wt", "ko 1"]
    assert list(data["dose"].values) == [0, 2.5, 0]
    np.testing.assert_allclose(data["value"], OD[:3])


def test_a_map_in_a_frame_or_in_the_readers_own_file(read, tmp_path):
    text = LAYOUTS["Gen5, stopped early"][0]
    frame = pd.DataFrame([["wt", "wt"], ["ko", None]], ["A", "B"], [1, 2])
    assert list(read(text, plate=frame)["content"].values) == ["wt", "wt", "ko"]
    assert list(read(text, plate=tmp_path / "counts.csv")["Layout"].values) == ["wt", "wt", "ko"]


@pytest.mark.parametrize(
    ("plate", "cause"),
    [
        ({"well": ["A1", "A01"], "drug": ["a", "b"]}, "'A1' twice"),
        ({"well": ["H1"], "drug": ["a"]}, "none of the data's wells"),
        ({"tube": ["first"], "drug": ["a"]}, "In the plate map: Found no wells"),
    ],
)
def test_a_wrong_map_is_refused(read, plate, cause):
    with pytest.raises(jg.InputError, match=cause):
        read(LAYOUTS["bare times"][0], plate=pd.DataFrame(plate))


@pytest.mark.parametrize("across", [True, False])
def test_marks_are_missing_and_a_limit_is_kept(read, across):
    cells = OD.astype(object)
    cells[0, 0], cells[1, 0], cells[2, 3], cells[3] = "<0.06", "<LOD", "OVRFLW", "BDL"
    text = line("", HOURS) + in_rows(cells)
    text = text if across else line("hour", WELLS) + in_columns(HOURS, cells)
    with pytest.warns(UserWarning, match="6 value.*below a limit.*'OVRFLW' were read as missing"):
        data = read(text, replicates=True)
    assert_plate(data, HOURS, values=np.where(cells == OD, OD, np.nan))
    limits = np.full((4, 4), np.nan)
    limits[0, 0], limits[1, 0], limits[3] = 0.06, np.inf, np.inf
    np.testing.assert_array_equal(data.coords["value_below"], limits)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_a_plate_reads_the_same_either_way_round(seed, padded):
    rng = np.random.default_rng(seed)
    every = [f"{row}{k:0{1 + padded}}" for row in "ABCDEFGH" for k in range(1, 13)]
    wells = list(rng.permutation(every)[: rng.integers(1, 20)])
    times = np.cumsum(rng.integers(1, 900, rng.integers(3, 9)))
    frame = pd.DataFrame(rng.normal(size=(len(wells), len(times))), wells, times)
    for table in (frame, frame.T.rename_axis("time")):
        data = jg.read_series(table, replicates=True)
        np.testing.assert_array_equal(data["value"].sel(series=wells), frame)
        np.testing.assert_array_equal(data["time"], times)


@pytest.mark.parametrize("across", [True, False])
def test_a_plate_of_1536_wells(read, across):
    letters = [*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", "AA", "AB", "AC", "AD", "AE", "AF"]
    wells = [f"{row}{k}" for row in letters for k in range(1, 49)]
    frame = pd.DataFrame(np.arange(1536 * 3).reshape(-1, 3), wells, [0, 10, 20])
    data = read((frame if across else frame.T.rename_axis("time")).to_csv(), replicates=True)
    np.testing.assert_array_equal(data["value"].sel(series=wells), frame)
