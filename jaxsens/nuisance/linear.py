"""Penalised logistic models, and a location-scale CDF with empirical residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.compiling import compiled
from .folds import Outcome, Task
from .regression import logistic, mean, ridge, spread

_BINS = 1024


def _position(residual: Array) -> Array:
    """Residuals on a table's axis: fine near zero, and wide enough for heavy tails."""
    return jnp.minimum(
        (1 + jnp.sign(residual) * (1 - 2 / (2 + jnp.abs(residual)))) * (_BINS / 2), _BINS - 1e-2
    )


def residual_table(residual: Array, weight: Array) -> Array:
    """The empirical CDF of standardised residuals at the edges of a fixed table."""
    mass = jax.ops.segment_sum(weight, _position(residual).astype(jnp.int32), _BINS)
    total = jax.lax.cummax(jnp.cumsum(mass))
    return jnp.append(jnp.zeros(1, total.dtype), total / jnp.maximum(total[-1], 1e-12))


class LocationScale(NamedTuple):
    """One fold's fit: [n, arm] locations and scales, and each arm's residual CDF."""

    location: Array
    scale: Array
    table: Array


def fit_location_scale(x: Array, outcome: Outcome, weight: Array) -> LocationScale:
    """Ridge regressions of each arm's outcome and of its spread."""

    def one_arm(weight: Array) -> tuple[Array, Array, Array]:
        location, spent = ridge(x, outcome.value, weight)
        residual = outcome.value - location
        scale = spread(x, residual, weight) * (mean(jnp.abs(residual), weight) + 1e-6)
        # New rows miss by more than the rows that were fitted.
        rows = jnp.maximum(weight.sum(), 1)
        optimism = jnp.sqrt((rows + spent) / jnp.maximum(rows - spent, rows / 4))
        return location, scale * optimism, residual_table(residual / scale, weight)

    arms = jnp.where(outcome.treatment == jnp.arange(2)[:, None], weight, 0)
    location, scale, table = jax.vmap(one_arm)(arms.astype(x.dtype))
    return LocationScale(location.T, scale.T, table)


def read_tables(tables: Array, which: Array, residual: Array) -> Array:
    """Interpolate table number `which` of a stack of tables at each residual."""
    position = _position(residual)
    index = position.astype(jnp.int32)
    flat = index + which.astype(jnp.int32) * (_BINS + 1)
    left, right = (
        tables.ravel().at[flat + k].get(mode="clip", wrap_negative_indices=False) for k in (0, 1)
    )
    return jnp.minimum(left + (position - index) * (right - left), right)


def location_scale_cdf(task: Task, fits: LocationScale, cuts: Array) -> Array:
    """Out-of-fold CDFs [2, n, Y] from the fits of all folds."""
    location, scale = (task.own_fold(part).T[..., None] for part in fits[:2])
    which = task.fold[:, None] * 2 + jnp.arange(2)[:, None, None]
    return read_tables(fits.table, which, (cuts - location) / scale)


@dataclass(frozen=True)
class Linear:
    """The `linear` learner.

    Args:
        basis: a JAX function from the encoded covariates [n, d] to the features to use.
            They share one penalty, so give them similar scales.
    """

    basis: Callable[[Array], Array] | None = None

    def _features(self, task: Task) -> Array:
        return task.x if self.basis is None else self.basis(task.x).astype(jnp.float32)

    @compiled("self")
    def probability(self, key: Array, task: Task, label: Array) -> Array:
        x = self._features(task)
        odds = task.each_fold(key, lambda _, w: logistic(x, label, w.astype(x.dtype)))
        return jax.nn.sigmoid(task.own_fold(odds))

    @compiled("self")
    def cdf(self, key: Array, task: Task, outcome: Outcome) -> Array:
        x = self._features(task)
        fits = task.each_fold(key, lambda _, weight: fit_location_scale(x, outcome, weight))
        return location_scale_cdf(task, fits, outcome.cuts)
