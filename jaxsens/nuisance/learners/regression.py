"""Weighted ridge, logistic and Poisson regressions whose penalties maximise the evidence.

That needs no inner cross-validation, so it is cheap to repeat over folds and resamples.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ...runtime.arrays import Array, linalg, matmul, namespace, sigmoid
from ...runtime.blocks import with_weight
from ...runtime.control import each, loop
from ..evidence import best_penalty

_PENALTY_RANGE = (1.0, 1e6)
_TINY = 1e-12


def mean(values: Array, weight: Array) -> Array:
    """A weighted mean over rows; 0 when there is no weight."""
    return matmul(weight, values) / (weight.sum() + _TINY)


class Ridge(NamedTuple):
    """Covariates, decomposed once for any number of outcomes.

    Attributes:
        centre, spectrum, axes: their weighted means, and the eigensystem of their moments.
    """

    centre: Array
    spectrum: Array
    axes: Array
    weight: Array

    @classmethod
    def of(cls, x: Array, weight: Array) -> "Ridge":
        rows = with_weight(weight)
        centre = mean(x[rows], weight[rows])
        x = x[rows] - centre
        spectrum, axes = linalg("eigh", matmul(x.T * weight[rows], x))
        return cls(centre, namespace(x).maximum(spectrum, 0), axes, weight)

    def fit(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Fitted values on all rows, and the degrees of freedom spent."""
        weight, spectrum = self.weight, self.spectrum
        level = mean(y, weight)
        weighted = weight * (y - level)
        moment = matmul(matmul(weighted, x), self.axes)
        total = matmul(weighted, y - level) + _TINY
        shrunk = spectrum + best_penalty(spectrum, moment, total, weight.sum() - 1)[0]
        slopes = matmul(self.axes, moment / shrunk)
        level = level - matmul(self.centre, slopes)
        return level + matmul(x, slopes), 1 + (spectrum / shrunk).sum()


def ridge_with(x: Array, weight: Array) -> Callable[[Array], tuple[Array, Array]]:
    return partial(Ridge.of(x, weight).fit, x)


def ridges_with(x: Array, weights: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Likewise for each of several sets of weights, with the results stacked."""
    ridges = each(partial(Ridge.of, x), weights)
    return lambda y: each(lambda ridge: ridge.fit(x, y), ridges)


def spread(ridge: Callable[[Array], tuple[Array, Array]], residual: Array, weight: Array) -> Array:
    """A positive, log-linear fit of the residuals' size, with a mean near 1."""
    xp = namespace(residual)
    size = xp.abs(residual) / (mean(xp.abs(residual), weight) + _TINY)
    # Gross outliers would otherwise set the slope alone.
    size = xp.minimum(size, 5)
    fitted, _ = ridge(size / (mean(size, weight) + _TINY))
    return xp.exp(xp.clip(fitted - 1, -1.5, 1.5))


def _newton(
    x: Array,
    y: Array,
    weight: Array,
    prior: Array,
    moments: Callable[[Array, Any], tuple[Array, Array]],
) -> Array:
    """Fitted linear predictors, by Newton steps with MacKay's update of the penalty.

    `moments(predictors, rows)` gives those rows' means and variances.
    """
    xp, rows = namespace(x, weight), with_weight(weight)
    y, weight = y[rows], weight[rows]
    every = xp.concatenate([xp.ones_like(x[:, :1]), x - mean(x[rows], weight)], axis=1)
    x = every[rows]
    slopes = xp.arange(x.shape[1]) > 0
    start = xp.where(slopes, 0, prior).astype(x.dtype)

    def step(state: Any) -> Any:
        beta, penalty, _, count = state
        expected, variance = moments(matmul(x, beta), rows)
        precision = xp.where(slopes, penalty, 0.1).astype(x.dtype)
        hessian = matmul(x.T * (weight * variance), x) + xp.diag(precision)
        inverse = linalg("inv", hessian + xp.diag(1e-5 * xp.diag(hessian)))
        move = matmul(inverse, matmul(weight * (y - expected), x) - precision * (beta - start))
        length = xp.sqrt(mean(matmul(x, move) ** 2, weight))
        beta = beta + move / xp.maximum(length / 2, 1)
        determined = xp.where(slopes, 1 - penalty * xp.diag(inverse), 0).sum()
        penalty = xp.clip(determined / (matmul(beta[1:], beta[1:]) + _TINY), *_PENALTY_RANGE)
        return beta, penalty, length, count + 1

    first = start, xp.float32(10), xp.float32(1), xp.int32(0)
    return matmul(every, loop(lambda s: (s[2] > 2e-3) & (s[3] < 30), step, first)[0])


def logistic(x: Array, label: Array, weight: Array) -> Array:
    """Fitted log odds on all rows."""
    y = label.astype(x.dtype)
    # Half a row of each class keeps the intercept finite when one is absent.
    prior = namespace(y).log((matmul(weight, y) + 0.5) / (matmul(weight, 1 - y) + 0.5))

    def moments(odds: Array, _: Any) -> tuple[Array, Array]:
        p = sigmoid(odds)
        return p, p * (1 - p)

    return _newton(x, y, weight, prior, moments)


def poisson(x: Array, events: Array, expected: Array, weight: Array) -> Array:
    """Fitted logs of the ratio of events to those expected, on all rows."""
    xp = namespace(x)

    def moments(log_ratio: Array, rows: Any) -> tuple[Array, Array]:
        rate = expected[rows].astype(x.dtype) * xp.exp(xp.clip(log_ratio, -8, 8))
        return rate, rate

    return _newton(x, events.astype(x.dtype), weight, xp.float32(0), moments)
