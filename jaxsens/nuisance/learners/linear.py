"""Penalised logistic and hazard models, and a location-scale CDF with empirical residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, as_index, cummax, namespace, segment_sum, sigmoid
from ...runtime.control import each
from ...runtime.programs import fingerprint
from ...runtime.random import Key
from ..folds import Outcome, Task
from ..spells import Spells
from .hazards import fit_hazards, proportional_risks
from .regression import logistic, mean, ridge_with, spread

_BINS = 1024


def _position(residual: Array) -> Array:
    """Residuals on a table's axis: fine near zero, and wide enough for heavy tails."""
    xp = namespace(residual)
    return xp.minimum(
        (1 + xp.sign(residual) * (1 - 2 / (2 + xp.abs(residual)))) * (_BINS / 2), _BINS - 1e-2
    )


def residual_table(residual: Array, weight: Array) -> Array:
    """The empirical CDF of standardised residuals at the edges of a fixed table."""
    xp = namespace(residual)
    place = xp.where(weight > 0, _position(residual), 0).astype(xp.int32)
    total = cummax(xp.cumsum(segment_sum(weight, place, _BINS)))
    return xp.append(xp.zeros(1, total.dtype), total / xp.maximum(total[-1], 1e-12))


class LocationScale(NamedTuple):
    """[n, arm] locations and scales of the residuals."""

    location: Array
    scale: Array


def optimism(rows: Array, spent: Array) -> Array:
    """By what factor new rows miss more than the rows that were fitted."""
    xp, rows = namespace(rows, spent), rows.clip(1)
    return xp.sqrt((rows + spent) / xp.maximum(rows - spent, rows / 4))


def fit_location_scale(x: Array, outcome: Outcome, weight: Array) -> tuple[LocationScale, Array]:
    """Ridge regressions of each arm's outcome and of its spread, and its residuals' table."""
    xp = namespace(x)

    def one_arm(weight: Array) -> tuple[Array, Array, Array]:
        ridge = ridge_with(x, weight)
        location, spent = ridge(outcome.value)
        residual = outcome.value - location
        scale = spread(ridge, residual, weight) * (mean(xp.abs(residual), weight) + 1e-6)
        table = residual_table(residual / scale, weight)
        return location, scale * optimism(weight.sum(), spent), table

    location, scale, table = each(one_arm, (outcome.treatment == xp.arange(2)[:, None]) * weight)
    return LocationScale(location.T, scale.T), table


def read_tables(tables: Array, which: Array, residual: Array) -> Array:
    """Interpolate table number `which` of a stack of tables at each residual."""
    xp, position = namespace(residual), _position(residual)
    index = xp.floor(position)
    flat = as_index(index) + as_index(which) * (_BINS + 1)
    left, right = (xp.take(tables.ravel()[k:], flat, mode="clip") for k in (0, 1))
    return xp.minimum(left + (position - index) * (right - left), right)


def location_scale_cdf(
    task: Task, fits: LocationScale, tables: Array, cuts: Array, rows: slice
) -> Array:
    """The CDFs [2, Y, rows] from out-of-fold fits, and the [fold, arm] tables."""
    xp = namespace(cuts)
    location, scale = (part[rows].T[:, None].copy() for part in fits)
    which = task.fold[rows] * 2 + xp.arange(2)[:, None, None]
    return read_tables(tables, which, (cuts[:, None] - location) / scale)


@dataclass(frozen=True)
class Linear:
    """The `linear` learner.

    Args:
        basis: a JAX function from the encoded covariates [n, d] to the features to use.
            They share one penalty, so give them similar scales.
    """

    basis: Callable[[Array], Array] | None = None

    def users_code(self, width: int) -> str:
        """See `fingerprint`; empty if there is none."""
        return fingerprint(self.basis, np.zeros((64, width), np.float32)) if self.basis else ""

    def _featured(self, task: Task, label: Array) -> Task:
        if self.basis is not None:
            features = self.basis(jnp.asarray(task.x))
            task = replace(task, x=namespace(task.x).asarray(features, np.float32))
        return task.discounted(label)

    def probability(self, key: Key, task: Task, label: Array) -> Array:
        task = self._featured(task, label)
        return sigmoid(task.each_fold(key, lambda _, w, own: (logistic(task.x, label, w), None))[0])

    def cdf(self, key: Key, task: Task, outcome: Outcome) -> Array:
        task = self._featured(task, outcome.rank)
        fits, tables = task.each_fold(key, lambda _, w, own: fit_location_scale(task.x, outcome, w))
        return task.tabulate(
            lambda rows: location_scale_cdf(task, fits, tables, outcome.cuts, rows),
            outcome.cuts.size,
        )

    def hazard(self, key: Key, task: Task, spells: Spells) -> Array:
        task = self._featured(task, spells.stop)
        return fit_hazards(
            key, task, spells, lambda _, w, own: (proportional_risks(task.x, spells, w), None)
        )[0]
