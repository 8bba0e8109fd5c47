"""`verify=`: a sample of a sweep's points, checked by another method where there is one.

`Attractor` and `FinalState` are held against a *reference run*: `diffrax.diffeqsolve` from the
start, with SciPy's LSODA where it is stiff, or plain iteration for a map.

This is on purpose a second version of `dynamics/` and of `analysis/attractors/`, and imports
neither, so that a fault in them cannot vouch for itself. It takes the plainest way and not the
fastest: the states as they are written, one point at a time, and tests in NumPy on the recorded
steps.

    _equations     the model's equations, compiled, and one *leg*: a few hundred steps of a solver
    _run           leg after leg, with the events applied between them
    _path          the recorded steps, and what lies between them
    _motion        whether a stretch of path is at rest, closed, heteroclinic or irregular
    _invasion      how fast absent types would grow
    _fate          from those, where a run ends up: its *fate*
    _labels        a fate held against what `Attractor` *claims*
    _final_states  a run's end held against what `FinalState` claims
    _findings      what a check returns
    _report        the sample, the check that suits each measure, and the report

A *window* is the second half of a run so far. A *twin* is a run from a start that is off by a
little more than the sweep's own error. A claim is *confirmed*, or *refuted* if the twins refute it
too, or else *undecided*: the reference run cannot tell.
"""
