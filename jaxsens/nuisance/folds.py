"""Stratified folds of whole units, and the task that a learner is handed."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxsens_kernels import hardware

from ..data.labels import Column
from ..data.sample import Sample
from ..runtime import random
from ..runtime.arrays import Array, argsort, matmul, namespace, segment_sum
from ..runtime.blocks import THREADED_ROWS, by_fold, with_weight
from ..runtime.control import each, maybe
from ..runtime.random import Key
from .spells import Spells

_HOLDOUT_EVERY = 5
_BATCHED_VALUES = 1 << 23
_ROOMY_ROWS = 1 << 22  # With more, folds that are fitted at once would take too much memory.


class Stage(NamedTuple):
    """How well one stage of a learner predicted rows that it had not seen.

    Attributes:
        rows: how many effective rows the loss is a mean over.
        found: in words, the terms that most folds chose.
    """

    nuisance: str
    stage: str
    loss: float
    rows: float
    found: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Task:
    """Rows to learn from and predict; a row with no weight is only predicted.

    Attributes:
        weight: scaled so that its sum is the effective number of rows.
        holdout: a fifth of each fold, for early stopping inside the training folds.
        rows: how many rows are data; any further ones are questions to the fitted models.
        size: how many of those are in the sample, or both samples, that it learns from.
        unit: each row's cluster, if there are clusters; there are `units` of them.
        name: of the nuisance, for messages.
        notes: where a learner leaves what the user should know.
        networks: where trained weights are kept, so that a later question need not train them.
        stages: where a learner leaves its held-out losses, if they are wanted.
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
    units: int = 0
    columns: tuple[Column, ...] = ()
    name: str = "nuisance"
    notes: list[str] = field(default_factory=list)
    networks: dict[str, np.ndarray] | None = None
    stages: list[Stage] | None = None

    def recall(self, about: Any, weight: Array, train: Callable[[], Array]) -> Array:
        """`train()`, a vector, unless it has been kept for the same settings and weights."""
        if self.networks is None:
            return train()
        name = hashlib.sha256(repr(about).encode() + weight[: self.rows].tobytes()).hexdigest()[:24]
        if name not in self.networks:
            self.networks[name] = train()
        return self.networks[name]

    def among(self, rows: Array, name: str | None = None) -> "Task":
        """The same task, learning from these rows alone."""
        return replace(self, weight=self.weight * rows, name=name or self.name)

    def discounted(self, label: Array) -> "Task":
        """With weights cut by the design effect of clusters on the slopes of `label`.

        Covariates that vary within clusters leave it near 1. Those of whole clusters make
        each cluster count about once, so that penalties see how little there is to learn from.
        """
        if self.unit is None or not maybe(self.weight.any()):
            return self
        rows = with_weight(self.weight)
        weight, unit = self.weight[rows], self.unit[rows]
        share = weight / (weight.sum() + 1e-30)
        y = label[rows] - matmul(share, label[rows])
        count = (segment_sum(weight, unit, self.units) > 0).sum()

        def effect(column: Array) -> Array:
            product = (column - matmul(share, column)) * y
            centred = product - matmul(share, product)
            between = (segment_sum(weight * centred, unit, self.units) ** 2).sum()
            # A row that stands for several people varies as their sum does.
            return between * count / (count - 1).clip(1) / ((weight * centred**2).sum() + 1e-12)

        return replace(self, weight=self.weight / each(effect, self.x[rows].T).max().clip(1))

    def training_weight(self, fold: Any) -> Array:
        """The weights for the model that predicts `fold`; a single fold trains on itself."""
        return self.weight * ((self.fold != fold) | (self.folds == 1))

    def each_fold(
        self, key: Key, fit: Callable[[Key, Array, Array], tuple[Any, Any]], heavy: bool = False
    ) -> tuple[Any, Any]:
        """Run `fit(key, weights, own)`, which gives values by row and other values, for every fold.

        The rows in `own`, which that model never saw, keep its values, and NumPy may give
        only theirs. The other values are stacked.
        """

        def one(fold: Any) -> tuple[Any, Any]:
            weight = self.training_weight(fold).astype(np.float32)
            return fit(random.fold_in(key, fold), weight, self.fold == fold)

        # A CPU takes them in turn, which both compiles and runs faster there.
        batched = hardware.accelerated() and self.rows * max(self.x.shape[1], 64) <= _BATCHED_VALUES
        threads = (heavy or self.rows > THREADED_ROWS) and self.rows <= _ROOMY_ROWS
        return by_fold(one, self.fold, self.folds, self.x, batched, threads)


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

    def take(self, rows: Array) -> "Outcome":
        by_row = ("treatment", "value", "rank", "raw")
        return self._replace(**{name: getattr(self, name)[rows] for name in by_row})


class Learner(Protocol):
    """What cross-fitting asks of a learner. Predictions are out of fold."""

    def probability(self, key: Key, task: Task, label: Array) -> Array:
        """P(label | x), [n]."""

    def cdf(self, key: Key, task: Task, outcome: Outcome) -> Array:
        """P(Y ≤ threshold | arm, x), [2, Y, n] or its `Parameters`; it never falls."""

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
        positions.append(argsort(argsort(stratum << 30 | noise >> 2))[unit])
    position = xp.concatenate(positions).astype(xp.int32)
    return position % folds, position // folds % _HOLDOUT_EVERY == _HOLDOUT_EVERY - 1
