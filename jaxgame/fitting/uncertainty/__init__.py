"""What the data determine, once the best fit is found.

Everything starts from `_optimum.Optimum`: the Jacobian of the residuals at the best fit, and the
covariance and the rank that follow from its singular values.

- `_estimates` makes the table of Wald intervals (estimate ± quantile times standard error). It
  withholds each that cannot be trusted, and says why. It also tests the residuals.
- `_flat` tries a finite change in each direction in which the derivatives vanish.
- `_corner` tells a minimum on a corner of the loss from a search that is stuck.
- `_profile` gives profile-likelihood intervals, which do not assume a quadratic loss.
- `_bootstrap` refits simulated data: a parametric bootstrap for counts, a wild one for squares.
  Or it resamples whole series.
- `_likelihood` gives the log-likelihood as a JAX function, for samplers.
- `_curves` gives the fitted curves, with bands by the delta method.
- `_regimes` sweeps `Stability` and `Attractor` over the bootstrap's estimates.

Terms:

- *flat direction*: a change of the parameters that changes no prediction, so a null vector of the
  Jacobian. Its parameters are not identifiable from these data, however small the noise.
- *weak*: identifiable in principle, but not in practice with this noise.
- *distance* or *height*: the root of the likelihood-ratio statistic, which counts standard errors.
- *regime*: what the fitted model does in the long run, such as coexistence or cycles.
"""
