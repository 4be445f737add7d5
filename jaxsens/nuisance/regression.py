"""Weighted ridge and logistic regressions whose penalties maximise the evidence.

That needs no inner cross-validation, so it is cheap to batch over folds and resamples.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

matmul = partial(jnp.matmul, precision="highest")

_PENALTY_RANGE = (1.0, 1e6)
_TINY = 1e-12


def _unbatched_on_cpu(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Two batched LAPACK calls at once can deadlock XLA's thread pool; single ones cannot."""
    return partial(jax.lax.platform_dependent, cpu=sequential_vmap(function), default=function)


_eigh = _unbatched_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
_invert = _unbatched_on_cpu(jnp.linalg.inv)


def mean(values: Array, weight: Array) -> Array:
    """A weighted mean over rows; 0 when there is no weight."""
    return matmul(weight, values) / jnp.maximum(weight.sum(), _TINY)


def ridge(x: Array, y: Array, weight: Array) -> tuple[Array, Array]:
    """Fitted values on all rows, and the degrees of freedom spent."""
    x, centre = x - mean(x, weight), mean(y, weight)
    y = y - centre
    spectrum, axes = _eigh(matmul(x.T * weight, x))
    spectrum = jnp.maximum(spectrum, 0)
    moment = matmul(matmul(weight * y, x), axes)
    total = matmul(weight, y * y) + _TINY
    penalties = jnp.logspace(-1, 7, 49, dtype=x.dtype)[:, None]
    unexplained = jnp.maximum(total - (moment**2 / (spectrum + penalties)).sum(1), 1e-6 * total)
    cost = jnp.maximum(weight.sum() - 1, 0) * jnp.log(unexplained)
    shrunk = spectrum + penalties[jnp.argmin(cost + jnp.log1p(spectrum / penalties).sum(1)), 0]
    return centre + matmul(x, matmul(axes, moment / shrunk)), 1 + (spectrum / shrunk).sum()


def spread(x: Array, residual: Array, weight: Array) -> Array:
    """A positive, log-linear fit of the residuals' size, with a mean near 1."""
    size = jnp.abs(residual) / (mean(jnp.abs(residual), weight) + _TINY)
    # Gross outliers would otherwise set the slope alone.
    size = jnp.minimum(size, 5)
    fitted, _ = ridge(x, size / (mean(size, weight) + _TINY), weight)
    return jnp.exp(jnp.clip(fitted - 1, -1.5, 1.5))


def logistic(x: Array, label: Array, weight: Array) -> Array:
    """Fitted log odds on all rows, by Newton steps with MacKay's update of the penalty."""
    x = jnp.concatenate([jnp.ones_like(x[:, :1]), x - mean(x, weight)], axis=1)
    y, size = label.astype(x.dtype), x.shape[1]
    slopes = jnp.arange(size) > 0
    # Half a row of each class keeps the intercept finite when one is absent.
    prior = jnp.log((matmul(weight, y) + 0.5) / (matmul(weight, 1 - y) + 0.5))

    def step(state: Any) -> Any:
        beta, penalty, _, count = state
        p = jax.nn.sigmoid(matmul(x, beta))
        precision = jnp.where(slopes, penalty, 0.1)
        hessian = matmul(x.T * (weight * p * (1 - p)), x) + jnp.diag(precision)
        inverse = _invert(hessian + jnp.diag(1e-5 * jnp.diag(hessian)))
        pull = precision * (beta - jnp.where(slopes, 0, prior))
        move = matmul(inverse, matmul(weight * (y - p), x) - pull)
        length = jnp.sqrt(mean(matmul(x, move) ** 2, weight))
        beta = beta + move / jnp.maximum(length / 2, 1)
        determined = jnp.where(slopes, 1 - penalty * jnp.diag(inverse), 0).sum()
        penalty = jnp.clip(determined / (matmul(beta[1:], beta[1:]) + _TINY), *_PENALTY_RANGE)
        return beta, penalty, length, count + 1

    start = jnp.where(slopes, 0, prior), jnp.float32(10), jnp.float32(1), jnp.int32(0)
    beta = jax.lax.while_loop(lambda s: (s[2] > 2e-3) & (s[3] < 30), step, start)[0]
    return matmul(x, beta)
