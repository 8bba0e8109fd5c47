"""Values for the papers' models, computed independently; each entry says how."""

import json
from pathlib import Path

import numpy as np

REFERENCE = {e["id"]: e for e in json.loads(Path(__file__).with_suffix(".json").read_text())}


def assert_reference(name, actual):
    entry = REFERENCE[name]
    tolerance = entry["tolerance"]
    np.testing.assert_allclose(actual, entry["value"], rtol=tolerance["rel"], atol=tolerance["abs"])
