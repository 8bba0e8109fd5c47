"""Results to matplotlib. Every function takes an `ax`, returns it, and changes no global style.

Each public function has the file of its subject, and loads on first use. The numerics are in the
layers below: a plot that is given a model or a fit asks those for what it shows.

| to draw | files | they share |
|---|---|---|
| sweeps | `_phase_diagram _heatmap _basins _orbit _invasibility _fixation` | `_view _regions` |
| runs | `_trajectory _runs _distribution _invasion` | |
| a model's flow | `_portrait _simplex _tetrahedron _explore _sliders` | `_plane _simplex_parts` |
| bifurcations | `_bifurcation _boundaries _swept_boundaries` | `_marks` |
| space | `_snapshots _network _dispersion` | `_shading` |
| fits | `_fit _profiles _confidence` | `_panels` |

All of them share `_style` (our colours, and the escaping of names), `_look` (the user's colours,
labels and title) and `_legend`, by which `_growth` enlarges the figure. `journal.mplstyle` is the
style for print.

A picture of a sweep is made in four steps. `_view` cuts a *view* out of the dataset: one or two
axes, with the others held fixed, thinned to what a picture can show. Only this much is read from a
store. `_facets` gives it a panel for each value of `row` and `col`. `_regions` sorts the points of
all panels into *regions*, each a set of points with a label and a colour; `_strategy_regions` does
so for Nash equilibria and singular strategies. Points without a result get regions too, so that a
failure is never drawn as an answer. Then `_painting` settles their colours, which `_palette` keeps
apart, and paints them: a grid as an image of *cells* (`_cells`), one for each point, and a table of
points, which is called *scattered*, as dots.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
