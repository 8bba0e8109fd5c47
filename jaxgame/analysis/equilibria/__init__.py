"""Every equilibrium of a model at fixed parameters, and whether it is stable.

The state space is cut into faces, and Newton's method runs from many starts inside each. The
search is written for one face of one model, as a loop that `lanes/` can compile. `jg.equilibria`
gives each start a lane; `jg.Stability` gives each point of a grid one. Where the faces
are too many to list, both seek just the equilibria that nobody can invade. docs/stability.md has
the formulas.

    _equilibria, _result, _jacobian   the public functions and their results
    _faces                    which faces there are, and the arguments `faces` and `bounds`
    _independent_coordinates  conserved totals, and coordinates without them
    _all_faces                searches one model's faces in rounds, until nothing new turns up
    _census                   searches them at many points of a grid
    _doubts                   when either of those must search again
    _uninvadable              the search that lists no faces, in rounds
    _wide_kernels             how the loops compile when there are many states

  Finding roots:
    _face_search              the loop: when a run has found a root, and when to give it up
    _thorough_search          a slower loop, for tiny shares, steep slopes and rounding's roots
    _approach                 from any state to a root that nobody can invade, and its face
    _starts                   where their runs begin
    _newton_step              a face's equations, their rounding errors, and one step
    _uniqueness, _rational    a proof from the equations that a face has one root at most
    _non_isolated             lines and surfaces of equilibria
    _ties, _on_switches       where a field's switches meet, and the equilibria there

  Judging them:
    _spectrum                 eigenvalues, invasion rates, and the one rule for "stable"
    _kinks                    whether a root has a Jacobian at all
    _verdict, _nearby_runs    runs from beside a root, where eigenvalues cannot decide
    _steep_limit              the rule for an equilibrium on a switch
    _in_cells                 the same for patches or a grid, in the cells' shape
    _description              an `Equilibrium` from a judged root, line or surface
    _nash_marks               whether it is a Nash equilibrium of the model's game, or an ESS

Terms:

- A *face* is the set of states in which given types are present and the rest are exactly 0. It does
  not include its own edges, which are smaller faces. The interior is a face too.
- A state is *free* on a face if it is not held on an edge. A block of shares is *full* if it sums
  to 1.
- A *root* is a solution of a face's equations. It is *regular* if their Jacobian determines every
  free state, and *singular* if not. A *continuum* is a line or a surface of singular roots.
- A *run* is Newton's method from one start.
- A *law* is a linear combination of states that the model conserves, and its value is a *total*.
- A state's *size* is what its errors are measured against. A root's *error* is a displacement as
  large as its uncertainty.

Letters: `x` is the model's whole state, and `y` the independent states among them.
"""
