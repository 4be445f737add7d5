"""Empirical estimates within each combination of discrete covariates."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..runtime.compiling import compiled
from .folds import Outcome, Task


def _training_counts(task: Task, *index: Array, shape: tuple[int, ...]) -> Array:
    """[fold, cell, *shape] sums of the weights outside each fold."""
    counts = jnp.zeros((task.folds, task.cells, *shape), task.weight.dtype)
    counts = counts.at[(task.fold, task.cell, *index)].add(task.weight)
    if task.folds == 1:
        return counts
    others = 1 - jnp.eye(task.folds, dtype=counts.dtype)
    return jnp.tensordot(others, counts, 1, precision="highest")


def cell_shares(counts: Array) -> Array:
    """P(class 1 | cell) from [..., cell, 2] counts.

    A class that a cell lacks counts as half a row, and an empty cell gets the overall share.
    """
    pooled = counts.sum(-2, keepdims=True)
    counts = jnp.where(counts.sum(-1, keepdims=True) > 0, counts, pooled)
    counts = jnp.where(counts > 0, counts, 0.5)
    return counts[..., 1] / counts.sum(-1)


def cell_cdfs(counts: Array) -> Array:
    """CDFs from [..., cell, arm, Y + 1] counts; an empty cell gets its arm's pooled CDF."""
    totals = jnp.cumsum(counts, axis=-1)
    totals = jnp.where(totals[..., -1:] > 0, totals, totals.sum(-3, keepdims=True))
    return totals[..., :-1] / jnp.maximum(totals[..., -1:], 1e-30)


@dataclass(frozen=True)
class Cells:
    """The `cells` learner. It alone allows `folds=1`, which turns cross-fitting off."""

    @compiled("self")
    def probability(self, key: Array, task: Task, label: Array) -> Array:
        counts = _training_counts(task, label.astype(jnp.int32), shape=(2,))
        return cell_shares(counts)[task.fold, task.cell]

    @compiled("self")
    def cdf(self, key: Array, task: Task, outcome: Outcome) -> Array:
        shape = (2, outcome.cuts.size + 1)
        counts = _training_counts(task, outcome.treatment, outcome.rank, shape=shape)
        return cell_cdfs(counts)[task.fold, task.cell].swapaxes(0, 1)
