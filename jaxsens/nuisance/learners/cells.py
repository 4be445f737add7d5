"""Empirical estimates within each combination of discrete covariates."""

import math
from dataclasses import dataclass

from ...runtime.arrays import Array, matmul, namespace, segment_sum
from ...runtime.random import Key
from ..folds import Outcome, Task
from ..spells import Spells


def _training_counts(task: Task, index: Array, *shape: int, factor: Array = 1) -> Array:
    """[fold, cell, *shape] sums of the weights outside each fold; `index` is flat in `shape`."""
    size = task.cells * math.prod(shape)
    slot = (task.fold.astype(int) * task.cells + task.cell) * math.prod(shape) + index
    counts = segment_sum(task.weight * factor, slot, task.folds * size).reshape(task.folds, size)
    if task.folds > 1:
        counts = matmul(1 - namespace(counts).eye(task.folds, dtype=counts.dtype), counts)
    return counts.reshape(task.folds, task.cells, *shape)


def cell_shares(counts: Array) -> Array:
    """P(class 1 | cell) from [..., cell, 2] counts.

    A class that a cell lacks counts as half a row, and an empty cell gets the overall share.
    """
    xp, pooled = namespace(counts), counts.sum(-2, keepdims=True)
    counts = xp.where(counts.sum(-1, keepdims=True) > 0, counts, pooled)
    counts = xp.where(counts > 0, counts, 0.5)
    return counts[..., 1] / counts.sum(-1)


def cell_cdfs(counts: Array) -> Array:
    """CDFs from [..., cell, arm, Y + 1] counts; an empty cell gets its arm's pooled CDF."""
    xp = namespace(counts)
    totals = xp.cumsum(counts, axis=-1)
    totals = xp.where(totals[..., -1:] > 0, totals, totals.sum(-3, keepdims=True))
    return totals[..., :-1] / xp.maximum(totals[..., -1:], 1e-30)


def _by_row(task: Task, table: Array) -> Array:
    """[2, Y, n] from [fold, cell, arm, Y]."""
    flat = table.reshape(-1, *table.shape[2:]).transpose(1, 2, 0)
    return namespace(table).take(flat, task.fold * task.cells + task.cell, axis=2)


@dataclass(frozen=True)
class Cells:
    """The `cells` learner. It alone allows `folds=1`, which turns cross-fitting off."""

    def probability(self, key: Key, task: Task, label: Array) -> Array:
        return cell_shares(_training_counts(task, label.astype(int), 2))[task.fold, task.cell]

    def cdf(self, key: Key, task: Task, outcome: Outcome) -> Array:
        places = outcome.cuts.size + 1
        counts = _training_counts(task, outcome.treatment * places + outcome.rank, 2, places)
        return _by_row(task, cell_cdfs(counts))

    def hazard(self, key: Key, task: Task, spells: Spells) -> Array:
        places = spells.period.size + 1
        index = spells.arm * places + spells.stop + 1
        events, ends = (
            _training_counts(task, index, 2, places, factor=factor)[..., 1:]
            for factor in (spells.event, 1)
        )
        at_risk = ends[..., ::-1].cumsum(-1)[..., ::-1]
        # Once no one in a cell is at risk, it takes its arm's pooled hazard.
        pooled = events.sum(1, keepdims=True) / (at_risk.sum(1, keepdims=True) + 1e-30)
        return _by_row(task, namespace(ends).where(at_risk > 0, events / (at_risk + 1e-30), pooled))
