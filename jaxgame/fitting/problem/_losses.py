"""Models of the noise. Each loss is a sum of squares or a deviance, so is 0 at a perfect fit.

`working` gives a residual r and a weight w such that, with J = w dmu/dp, the loss has the
gradient 2 J'r and the expected Hessian 2 J'J. So one Gauss-Newton method serves them all.
Arrays end in the axes (series, time, column), with NaN in `y` where nothing was measured.
Adding `0 * y` to a draw carries those NaN over.
"""

import dataclasses
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import erfcx, gammaln, log_ndtr, xlogy

# A mean of zero would make a deviance NaN. This keeps it finite, and its weight's square too.
_LEAST_MEAN = 1e-200
# The dispersions that are searched. At the upper end the counts are as good as Poisson.
_DISPERSION_RANGE = 1e-2, 1e7
# This many standard deviations from a limit of detection, a prediction is under it or over it for
# certain, and the formulas that lie between would underflow or cancel.
_SURELY_UNDER, _SURELY_OVER = 30.0, 1e3
# With values under a limit, the noise is sought within this factor of the residuals' size.
_SIGMA_RANGE = 1e3


@dataclasses.dataclass(frozen=True)
class Loss:
    """Squared residuals: normal noise of one size, which is estimated."""

    counts: ClassVar[bool] = False
    """Whether the values are counts, whose mean sets the size of their noise."""
    sigma: float = dataclasses.field(default=0.0, kw_only=True)
    """The standard deviation of normal noise, or 0 while it is unknown."""

    def terms(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each value's part of the loss."""
        return self.working(mu, y)[0] ** 2

    def working(self, mu: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual and the weight."""
        return mu - y, np.ones_like(mu)

    def log_likelihood(self, mu: np.ndarray, y: np.ndarray, count: int) -> float:
        """The log-likelihood of `count` independent values, at `sigma` or else the likeliest."""
        loss = np.nansum(self.terms(mu, y))
        variance = self.sigma**2 or max(loss / count, np.finfo(float).tiny)
        return float(-count / 2 * np.log(2 * np.pi * variance) - loss / variance / 2)

    def expected(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Data like `y` with no noise."""
        return mu + 0 * y

    def measured(self, y: np.ndarray) -> np.ndarray:
        """Which values are numbers, as opposed to missing or only known to be under a limit."""
        return np.isfinite(y)

    def draw(
        self, mu: np.ndarray, y: np.ndarray, count: int, inflate: float, rng: np.random.Generator
    ) -> np.ndarray:
        """`count` data sets like `y`: the residuals of each time, with a random sign."""
        return mu + inflate * rng.choice([-1, 1], (count, *y.shape[:-1], 1)) * (y - mu)


class LogSquares(Loss):
    """Squared residuals of logarithms: log-normal noise."""

    def working(self, mu: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log(mu / y), 1 / mu

    def log_likelihood(self, mu: np.ndarray, y: np.ndarray, count: int) -> float:
        return super().log_likelihood(mu, y, count) - float(np.nansum(np.log(y)))

    def draw(
        self, mu: np.ndarray, y: np.ndarray, count: int, inflate: float, rng: np.random.Generator
    ) -> np.ndarray:
        return np.exp(super().draw(np.log(mu), np.log(y), count, inflate, rng))


@dataclasses.dataclass(frozen=True)
class Censored(Loss):
    """Squares, where a value at its column's limit is only known to be no more than that.

    Such a value counts by the chance of a reading so low (the Tobit model). That depends on
    `sigma`. While it is 0, the loss is the square by which the prediction exceeds the limit.
    """

    limits: tuple[float, ...]
    """For each column, and -inf if it has none."""
    logarithmic: bool

    @property
    def _squares(self) -> Loss:
        return LogSquares() if self.logarithmic else Loss()

    def measured(self, y: np.ndarray) -> np.ndarray:
        return y > self.limits

    def expected(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(self.measured(y) & self.measured(mu), mu, np.nan)

    def terms(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        over = self._squares.working(mu, y)[0]
        if not self.sigma:
            return np.where(self.measured(y), over, np.maximum(over, 0)) ** 2
        under = -2 * self.sigma**2 * log_ndtr(-over / self.sigma)
        return np.where(self.measured(y), over**2, under)

    def working(self, mu: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (over, weight), measured = self._squares.working(mu, y), self.measured(y)
        if not self.sigma:
            counts = measured | (over > 0)
            return over * counts, weight * counts
        u = np.maximum(over / self.sigma, -_SURELY_UNDER)
        # The first two derivatives of -log Φ(-u). The first is the inverse Mills ratio.
        mills = np.sqrt(2 / np.pi) / erfcx(u / np.sqrt(2))
        root = np.sqrt(np.where(u > _SURELY_OVER, 1, mills * (mills - u)))
        residual = np.where(measured, over, self.sigma * mills / root)
        return residual, np.where(measured, weight, weight * root)

    def log_likelihood(self, mu: np.ndarray, y: np.ndarray, count: int) -> float:
        stretch = np.log(y[self.measured(y)]).sum() if self.logarithmic else 0
        return super().log_likelihood(mu, y, count) - float(stretch)

    def draw(
        self, mu: np.ndarray, y: np.ndarray, count: int, inflate: float, rng: np.random.Generator
    ) -> np.ndarray:
        # Normal noise, since a value under the limit has no residual to reuse.
        noise = rng.normal(0, inflate * self.sigma, (count, *y.shape))
        drawn = mu * np.exp(noise) if self.logarithmic else mu + noise
        return np.maximum(drawn, self.limits) + 0 * y

    def likeliest(self, mu: np.ndarray, y: np.ndarray, count: int) -> "Censored":
        """This loss with the `sigma` that makes the values most likely about these means."""

        def at(log_sigma: float) -> Censored:
            return dataclasses.replace(self, sigma=float(np.exp(log_sigma)))

        with np.errstate(all="ignore"):
            rough = np.log(np.nansum(at(-np.inf).terms(mu, y)) / count) / 2
            if not np.isfinite(rough):  # The fit is exact.
                return at(-np.inf)
            found = minimize_scalar(
                lambda log_sigma: -at(log_sigma).log_likelihood(mu, y, count),
                bounds=rough + np.log([1 / _SIGMA_RANGE, _SIGMA_RANGE]),
                options={"xatol": 1e-8},
            )
        return at(found.x)


class Poisson(Loss):
    """The Poisson deviance."""

    counts = True

    def terms(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        mu = np.maximum(mu, _LEAST_MEAN)
        return 2 * (xlogy(y, y / mu) - y + mu)

    def working(self, mu: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = np.maximum(mu, _LEAST_MEAN) ** -0.5
        return (mu - y) * weight, weight

    def log_likelihood(self, mu: np.ndarray, y: np.ndarray, count: int) -> float:
        return float(np.nansum(xlogy(y, mu) - mu - gammaln(y + 1)))

    def draw(
        self, mu: np.ndarray, y: np.ndarray, count: int, inflate: float, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(_means(mu, y), (count, *y.shape)) + 0 * y


class Multinomial(Poisson):
    """The multinomial deviance. Here `mu` is a frequency, and each row of `y` is one sample."""

    def terms(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        return super().terms(mu * _sizes(y), y)

    def expected(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        return mu * _sizes(y) + 0 * y

    def working(self, mu: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, weight = super().working(mu * _sizes(y), y)
        return residual, weight * _sizes(y)

    def log_likelihood(self, mu: np.ndarray, y: np.ndarray, count: int) -> float:
        return float(np.nansum(xlogy(y, mu) - gammaln(y + 1)) + gammaln(_sizes(y) + 1).sum())

    def draw(
        self, mu: np.ndarray, y: np.ndarray, count: int, inflate: float, rng: np.random.Generator
    ) -> np.ndarray:
        shares = _means(mu, y) + _LEAST_MEAN
        shares /= shares.sum(-1, keepdims=True)
        sizes = _sizes(y)[..., 0].round().astype(np.int64)
        return rng.multinomial(sizes, shares, (count, *sizes.shape)) + 0 * y


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(Loss):
    """The deviance of counts with the variance mu + mu² / k."""

    counts = True
    k: float = 10.0
    """The default serves during the search, until there are residuals to estimate it from."""

    def terms(self, mu: np.ndarray, y: np.ndarray) -> np.ndarray:
        mu = np.maximum(mu, _LEAST_MEAN)
        return 2 * (xlogy(y, y / mu) + (y + self.k) * np.log1p((mu - y) / (y + self.k)))

    def working(self, mu: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.maximum(mu, _LEAST_MEAN)
        weight = (mean + mean**2 / self.k) ** -0.5
        return (mu - y) * weight, weight

    def log_likelihood(self, mu: np.ndarray, y: np.ndarray, count: int) -> float:
        k = self.k
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return float(np.nansum(ways - k * np.log1p(mu / k) + xlogy(y, mu / (mu + k))))

    def draw(
        self, mu: np.ndarray, y: np.ndarray, count: int, inflate: float, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.poisson(rng.gamma(self.k, _means(mu, y) / self.k, (count, *y.shape))) + 0 * y


def best_dispersion(mu: np.ndarray, y: np.ndarray) -> NegativeBinomial:
    """The negative binomial that makes the counts most likely about these means."""
    found = minimize_scalar(
        lambda log_k: -NegativeBinomial(np.exp(log_k)).log_likelihood(mu, y, 0),
        bounds=tuple(np.log(_DISPERSION_RANGE)),
    )
    return NegativeBinomial(float(np.exp(found.x)))


def _sizes(y: np.ndarray) -> np.ndarray:
    return np.nansum(y, axis=-1, keepdims=True)


def _means(mu: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(y), 0, np.maximum(mu, 0))


LOSSES: dict[str, Loss] = {
    "squares": Loss(),
    "log_squares": LogSquares(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "multinomial": Multinomial(),
}
