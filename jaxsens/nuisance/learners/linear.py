"""Penalised logistic and hazard models, and a location-scale CDF with empirical residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array, namespace, sigmoid
from ...runtime.control import each
from ...runtime.programs import fingerprint
from ...runtime.random import Key
from ..folds import Outcome, Task
from ..spells import Spells
from .cdfs import Parameters
from .hazards import fit_hazards, proportional_risks
from .regression import logistic, mean, ridge_with, spread
from .residual_tables import LocationScale, residual_table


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
        return Parameters(task.fold, outcome.cuts, fits.location, fits.scale, tables)

    def hazard(self, key: Key, task: Task, spells: Spells) -> Array:
        task = self._featured(task, spells.stop)
        return fit_hazards(
            key, task, spells, lambda _, w, own: (proportional_risks(task.x, spells, w), None)
        )[0]
