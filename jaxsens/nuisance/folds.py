"""Stratified folds of whole units, and the task that a learner is handed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..data.sample import Sample
from ..runtime.compiling import compiled

_HOLDOUT_EVERY = 5
_BATCHED_VALUES = 1 << 23


def _accelerated() -> bool:
    return jax.default_backend() != "cpu"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """Rows to learn from and predict; a row with no weight is only predicted.

    Attributes:
        weight: scaled so that its sum is the effective number of rows.
        holdout: a fifth of each fold, for early stopping inside the training folds.
        rows: how many rows are data; any further ones are questions to the fitted models.
    """

    x: Array
    cell: Array
    weight: Array
    fold: Array
    holdout: Array
    folds: int = field(metadata={"static": True})
    cells: int = field(metadata={"static": True})
    rows: int = field(metadata={"static": True})

    def training_weight(self, fold: Any) -> Array:
        """The weights for the model that predicts `fold`; a single fold trains on itself."""
        return jnp.where((self.fold != fold) | (self.folds == 1), self.weight, 0)

    def each_fold(self, key: Array, fit: Callable[[Array, Array], Any]) -> Any:
        """`fit(key, weights)` for every fold: batched on an accelerator, if memory allows.

        A CPU takes them in turn, which both compiles and runs faster there.
        """

        def one(fold: Array) -> Any:
            return fit(jax.random.fold_in(key, fold), self.training_weight(fold))

        folds = jnp.arange(self.folds, dtype=jnp.int32)
        wide = self.x.shape[0] * max(self.x.shape[1], 64)
        batched = wide <= _BATCHED_VALUES and _accelerated()
        return jax.vmap(one)(folds) if batched else jax.lax.map(one, folds)

    def own_fold(self, predictions: Array) -> Array:
        """From [fold, row, ...] predictions, each row's from the model that never saw it."""
        return predictions[self.fold, jnp.arange(self.fold.size)]


class Outcome(NamedTuple):
    """The source's outcomes.

    Attributes:
        value: centred and scaled.
        rank: the first threshold that is at least the outcome.
        cuts: on the scale of `value`, a point between each threshold and the next outcome.
    """

    treatment: Array
    value: Array
    rank: Array
    cuts: Array


class Learner(Protocol):
    """What cross-fitting asks of a learner. Predictions are out of fold."""

    def probability(self, key: Array, task: Task, label: Array) -> Array:
        """P(label | x), [n]."""

    def cdf(self, key: Array, task: Task, outcome: Outcome) -> Array:
        """P(Y ≤ threshold | arm, x), [2, n, Y], nondecreasing in the threshold."""


def effective(weight: Array) -> Array:
    """The weights, scaled to sum to Kish's effective sample size."""
    return weight * weight.sum() / jnp.maximum((weight * weight).sum(), 1e-30)


@compiled("folds")
def assign_folds(key: Array, sample: Sample, folds: int) -> tuple[Array, Array]:
    """Each row's fold and holdout flag, balanced within sample and arm."""
    positions = []
    for number, (rows, units) in enumerate(zip(sample.parts, sample.units, strict=True)):
        unit, present = sample.unit[rows], sample.weight[rows] > 0
        # Strata: control only, treated only, both arms, and no weight.
        marks = jnp.zeros((units, 2), jnp.uint32)
        marks = marks.at[unit, sample.treatment[rows]].max(present.astype(jnp.uint32))
        stratum = (marks[:, 0] + 2 * marks[:, 1] + 3) % 4
        noise = jax.random.bits(jax.random.fold_in(key, number), (units,), jnp.uint32)
        order = jnp.argsort(stratum << 30 | noise >> 2)
        place = jnp.zeros(units, jnp.int32).at[order].set(jnp.arange(units, dtype=jnp.int32))
        positions.append(place[unit])
    position = jnp.concatenate(positions)
    return position % folds, position // folds % _HOLDOUT_EVERY == _HOLDOUT_EVERY - 1
