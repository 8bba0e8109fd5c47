"""The rare-mutation limit by EGTtools, for `rare.py`, which may run it under another Python.

It reads JSON with the games, the size and the selection, and writes the shares and the seconds.
"""

import json
import sys
import time
import warnings
from importlib.metadata import version

import egttools
import numpy as np


def shares(payoff, size, selection):
    game = egttools.games.Matrix2PlayerGameHolder(len(payoff), payoff)
    process = egttools.analytical.PairwiseComparison(size, game)
    transitions, _ = process.calculate_transition_and_fixation_matrix_sml(selection)
    return egttools.utils.calculate_stationary_distribution(transitions.T).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # It warns of every state that is hard to leave.
    games, size, selection = json.load(sys.stdin)
    began = time.process_time()
    found = [shares(np.array(payoff), size, selection) for payoff in games]
    json.dump([found, time.process_time() - began, version("egttools")], sys.stdout)
