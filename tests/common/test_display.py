"""Blocks as text and as HTML. The HTML is read back by an XML parser."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxgame.common._display import Table, Verbatim, as_html, as_text

NAMES = st.text("<>&\"'/$ab;=", min_size=1) | st.just("<script>alert(1)</script>")


@settings(max_examples=30, derandomize=True, deadline=None)
@given(NAMES)
def test_a_name_stays_text_in_every_block(name):
    page = ElementTree.fromstring(as_html([name, Table([name], [[name]]), Verbatim(name)]))
    assert list(page.itertext()) == [name] * 4
    tags = {"div", "p", "pre", "table", "thead", "tbody", "tr", "th", "td"}
    assert {element.tag for element in page.iter()} == tags


def test_text_has_no_control_characters():
    assert as_text(["a\x1b[2J", Table(["b\n"], [["c\r"]])]) == "a [2J\nb\nc"


def test_a_frame_keeps_its_index_and_marks_what_is_missing():
    frame = pd.DataFrame({"value": [1 / 3, np.nan]}, pd.Index(["r", "K"], name="parameter"))
    assert as_text([Table.of(frame, 3)]) == "parameter  value\nr          0.333\nK          -"


def test_a_long_table_says_how_much_is_left_out():
    rows = Table([], [[i, i] for i in range(1000)]).abridged(4).rows
    assert [row[0] for row in rows] == [0, 1, "(996 more)", 998, 999]
