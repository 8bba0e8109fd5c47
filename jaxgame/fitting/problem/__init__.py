"""A model, data and options as a loss that an optimiser can minimise.

`_problem.FitProblem` joins the parts, and its `local` gives the loss with its gradient and
Gauss-Newton curvature at many points.

| what | where |
|---|---|
| the user's arguments, checked | `_options` |
| the model as a function of one flat vector | `_family` |
| the data as arrays, matched to the model's outputs | `_series`, `_observe` |
| a blank, a scale and a limit of detection | `_instrument` |
| each series' initial state, and the values that are left to fit | `_origins` |
| what is estimated, its bounds and its coordinates z | `_unknowns`, with sizes from `_scales` |
| the model of the noise | `_losses` |
| all the user's code, and the key of its compilation | `_system` |
| one solve with derivatives, by the integrator of `dynamics/` | `_path` |
| many solves, their kernel and their retries | `_predictor`, limited by `_effort` |
| the loss at many points, of one problem or of many | `_stack`, with `_curvature` |

Terms:

- *slot*: a place in the flat vector, which holds every entry of every parameter and then the
  initial state. An unknown may fill several slots (a tie), and a slot may be filled by no unknown.
- *leader*: the slot whose value a tied slot takes.
- *lane*: one series at one point, so one initial value problem.
- *leg*: the times of a lane that one call of the kernel reaches.
- *output*: an entry of what is observed of the state. A *column* of the data measures one.
- *targets*: the values to fit. A value that serves as the initial state is not among them.
- *mu* and *y*: predictions and targets, as in the theory of generalised linear models.
- *signal*: the loss of predictions that are wrong by their own size. Tolerances are shares of it.
"""
