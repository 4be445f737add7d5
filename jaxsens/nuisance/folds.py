"""Stratified folds of whole units, and the task that a learner is handed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware

from ..data.labels import Column
from ..data.sample import Sample
from ..runtime import random
from ..runtime.arrays import Array, namespace, segment_sum, traced
from ..runtime.random import Key
from ..runtime.threads import parallel
from .spells import Spells

_HOLDOUT_EVERY = 5
_BATCHED_VALUES = 1 << 23
_TABLE_ROWS = 1024  # At a time, so that the arithmetic stays in cache.
_THREADED_ROWS = 4096


@dataclass(frozen=True, kw_only=True)
class Task:
    """Rows to learn from and predict; a row with no weight is only predicted.

    Attributes:
        weight: scaled so that its sum is the effective number of rows.
        holdout: a fifth of each fold, for early stopping inside the training folds.
        rows: how many rows are data; any further ones are questions to the fitted models.
        size: how many of those are in the sample, or both samples, that it learns from.
        unit: each row's cluster, if there are clusters.
        name: of the nuisance, for messages.
        notes: where a learner leaves what the user should know.
        networks: where trained weights are kept, so that a later question need not train them.
    """

    x: Array
    cell: Array
    weight: Array
    fold: Array
    holdout: Array
    folds: int
    cells: int
    rows: int
    size: int
    unit: Array = None
    columns: tuple[Column, ...] = ()
    name: str = "nuisance"
    notes: list[str] = field(default_factory=list)
    networks: dict[str, np.ndarray] | None = None

    def among(self, rows: Array, name: str | None = None) -> "Task":
        """The same task, learning from these rows alone."""
        return replace(self, weight=self.weight * rows, name=name or self.name)

    def discounted(self, label: Array) -> "Task":
        """With weights cut by the design effect of clusters on the slopes of `label`.

        Covariates that vary within clusters leave it near 1. Those of whole clusters make
        each cluster count about once, so that penalties see how little there is to learn from.
        """
        if self.unit is None or not self.weight.any():
            return self
        used = self.weight > 0
        weight, unit = self.weight[used], np.unique(self.unit[used], return_inverse=True)[1]
        share, count, effect = weight / weight.sum(), unit.max() + 1, 1.0
        y = label[used] - share @ label[used]
        for column in self.x[used].T:
            product = (column - share @ column) * y
            score = weight * (product - share @ product)
            between = (np.bincount(unit, score) ** 2).sum() * count / max(count - 1, 1)
            # A row that stands for several people varies as their sum does.
            within = (score**2 / weight).sum()
            effect = max(effect, between / (within + 1e-12))
        return replace(self, weight=self.weight / effect)

    def training_weight(self, fold: Any) -> Array:
        """The weights for the model that predicts `fold`; a single fold trains on itself."""
        return self.weight * ((self.fold != fold) | (self.folds == 1))

    def each_fold(
        self, key: Key, fit: Callable[[Key, Array, Array], tuple[Any, Any]], heavy: bool = False
    ) -> tuple[Any, Any]:
        """Run `fit(key, weights, own)`, which gives values by row and other values, for every fold.

        The rows in `own`, which that model never saw, keep its values; the others are stacked.
        """

        def one(fold: Any) -> tuple[Any, Any]:
            weight = self.training_weight(fold).astype(np.float32)
            return fit(random.fold_in(key, fold), weight, self.fold == fold)

        if traced(self.x):
            folds, wide = jnp.arange(self.folds, dtype=jnp.int32), max(self.x.shape[1], 64)
            # A CPU takes them in turn, which both compiles and runs faster there.
            batched = hardware.accelerated() and self.rows * wide <= _BATCHED_VALUES
            by_row, others = jax.vmap(one)(folds) if batched else jax.lax.map(one, folds)
            return jax.tree.map(lambda v: v[self.fold, jnp.arange(self.fold.size)], by_row), others

        def own(fold: int) -> tuple[Any, Any]:
            by_row, others = one(fold)
            return jax.tree.map(lambda values: values[self.fold == fold], by_row), others

        worthwhile = heavy or self.rows > _THREADED_ROWS
        by_row, others = zip(*parallel(own, range(self.folds), worthwhile), strict=True)
        place = np.argsort(np.argsort(self.fold, kind="stable"))
        return (
            jax.tree.map(lambda *parts: np.concatenate(parts)[place], *by_row),
            jax.tree.map(lambda *parts: np.stack(parts), *others),
        )

    def tabulate(self, predict: Callable[[slice], Array], count: int) -> Array:
        """[2, count, n] from `predict(rows)`, with no temporary array of that size."""
        if traced(self.x):
            return predict(slice(None))
        size = self.fold.size
        table = np.empty((2, count, size), np.float32)

        def fill(start: int) -> None:
            rows = slice(start, start + _TABLE_ROWS)
            table[..., rows] = predict(rows)

        list(parallel(fill, range(0, size, _TABLE_ROWS), size > _THREADED_ROWS))
        return table


class Outcome(NamedTuple):
    """The source's outcomes.

    Attributes:
        treatment: 0 or 1 on the rows that have weight.
        value: less `centre`, over `scale`.
        rank: the first threshold that is at least the outcome.
        cuts: on the scale of `value`, a point between each threshold and the next outcome.
    """

    treatment: Array
    value: Array
    rank: Array
    cuts: Array
    raw: Array
    centre: Array
    scale: Array


class Learner(Protocol):
    """What cross-fitting asks of a learner. Predictions are out of fold."""

    def probability(self, key: Key, task: Task, label: Array) -> Array:
        """P(label | x), [n]."""

    def cdf(self, key: Key, task: Task, outcome: Outcome) -> Array:
        """P(Y ≤ threshold | arm, x), [2, Y, n], nondecreasing in the threshold."""

    def hazard(self, key: Key, task: Task, spells: Spells) -> Array:
        """P(event at a step | at risk there, arm, x), [2, Y, n]."""


def effective(weight: Array, people: Array = 1.0) -> Array:
    """The weights, scaled to sum to Kish's effective sample size."""
    return weight * weight.sum() / ((weight * weight / people).sum() + 1e-30)


def assign_folds(key: Key, sample: Sample, folds: int) -> tuple[Array, Array]:
    """Each row's fold and holdout flag, balanced within sample and arm."""
    xp, positions = namespace(sample), []
    for number, (rows, units) in enumerate(zip(sample.parts, sample.units, strict=True)):
        unit, present = sample.unit[rows], sample.weight[rows] > 0
        control, treated = (
            segment_sum(1.0 * (present & (sample.treatment[rows] == arm)), unit, units) > 0
            for arm in (0, 1)
        )
        # Strata: control only, treated only, both arms, and neither.
        stratum = ((control + 2 * treated + 3) % 4).astype(xp.uint32)
        noise = random.bits(random.fold_in(key, number), units)
        positions.append(xp.argsort(xp.argsort(stratum << 30 | noise >> 2))[unit])
    position = xp.concatenate(positions).astype(xp.int32)
    return position % folds, position // folds % _HOLDOUT_EVERY == _HOLDOUT_EVERY - 1
