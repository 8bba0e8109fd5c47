"""Patterns in space: where they begin, by linear theory, and what a run on cells has come to.

    `_waves`        how fast waves grow on a uniform state, for NumPy and JAX alike
    `_dispersion`   `jg.dispersion` and its result
    `_recording`    the loop that runs the cells, and what it keeps of the run
    `_motion`       whether that run is at rest, periodic or irregular
    `_wavelength`   the leading wavelength of one state

`bifurcations/` and `threshold/` find the onsets of patterns with `_waves`, and
`measures/_pattern.py` puts the last three together. docs/patterns.md has the formulas.

Terms:
    uniform state: one that is the same in every cell, and so follows the well-mixed model.
    wave: a small displacement v cos(k·r) from it. With the Jacobian J and the coefficients of
        diffusion D, it grows by an eigenvalue of J - q D, where q = k².
    onset: where a uniform state that is stable when well mixed becomes unstable to some wave.
        It is a *Turing* point if that wave stands still, and a *wave* point if it oscillates.
    probe: a fixed random sum over the cells. A few of them stand for the whole state in time.
    contrast: how much a type differs between cells.
"""
