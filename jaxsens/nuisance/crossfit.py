"""Out-of-fold nuisances for both samples. It traces whenever its learners do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.labels import Column
from ..data.sample import OTHER_ARM, Sample
from ..data.tilt import tilt
from ..runtime import random
from ..runtime.arrays import Array, known, matmul, namespace, segment_max, set_at, stack
from ..runtime.blocks import selected
from ..runtime.control import each, replaced_if
from ..runtime.progress import track
from ..runtime.random import Key
from .censoring import Censored, fit_censored
from .folds import Learner, Outcome, Task, assign_folds, effective
from .learners.adapter import Adapter
from .learners.cdfs import CompactCdfs, Parameters
from .learners.cells import Cells
from .learners.linear import Linear
from .learners.mlp import MLP, Auto
from .learners.regression import mean

_MOST_SPLITS, _SMALL, _NARROW = 10, 1950, 24  # Then rows, and covariates.
# Rows × thresholds, past which CDFs may be kept as their parameters. A table is quicker to read.
TABLE_VALUES = 1 << 28


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How nuisances are fitted, in the full sample and in every resample.

    Attributes:
        censoring: learns loss to follow-up, or which outcomes are missing.
        code: the `fingerprint` of any of the user's, where the plan is to be compiled.
        padded_thresholds: whether a trace placed them, so that two values may fill them all.
        averaged: whether `auto` may average over splits. In a resample it does not.
    """

    cdf: Learner
    propensity: Learner
    density_ratio: Learner
    censoring: Learner
    folds: int = 5
    repeats: int = 1
    columns: tuple[Column, ...] = ()
    code: str = ""
    padded_thresholds: bool = False
    averaged: bool = True

    @property
    def learners(self) -> tuple[Learner, ...]:
        return self.cdf, self.propensity, self.density_ratio, self.censoring

    @property
    def private(self) -> bool:
        return bool(self.code)

    def folds_for(self, sample: Sample) -> int:
        """With no covariates nothing can overfit, and folds would only blur each arm's own CDF."""
        return 1 if known(~(sample.x.any() | sample.cell.any()), False) else self.folds

    def splits_for(self, sample: Sample) -> int:
        """How many splits each repeat averages. In a small sample one split's luck matters."""
        able = self.averaged and self.on_device and self.folds_for(sample) > 1
        if not able or Auto() not in self.learners:
            return 1
        wanted = (_SMALL / sample.size) ** 2 * _NARROW / max(sample.x.shape[1], _NARROW)
        return max(int(min(wanted, _MOST_SPLITS)) // self.repeats, 1)

    def to_trace(self, width: int) -> "Plan | None":
        """For so many covariates, as a program's static argument; None if it cannot be traced."""
        if not self.on_device:
            return None
        try:
            own: Any = dict.fromkeys(v for v in self.learners if hasattr(v, "users_code"))
            code = "".join(learner.users_code(width) for learner in own)
        except TypeError:  # The user's basis calls NumPy, or cannot be hashed.
            return None
        return replace(self, columns=(), code=code)

    @property
    def compact(self) -> bool:
        """Whether an uncensored outcome's CDFs are sure to need no table of their full size."""
        return isinstance(self.cdf, Linear | MLP) and self.repeats == 1

    @property
    def on_device(self) -> bool:
        """Whether every learner can be traced."""
        return not any(isinstance(learner, Adapter) for learner in self.learners)


class Probabilities(NamedTuple):
    """The nuisances that make the weights, unclipped.

    Attributes:
        propensity: [2, n], each arm's.
        density_ratio: ω.
        response: the chance that a row's outcome is observed, if some are missing.
    """

    propensity: Array
    density_ratio: Array
    response: Array = None


class Nuisances(NamedTuple):
    """Rows are on the last axis, where a row's repeats are adjacent: there are n × repeats.

    Attributes:
        cdf: [2, Y, n], at the `thresholds`. It may be `CompactCdfs`, so read it by `at_rows`.
    """

    thresholds: Array
    cdf: Array
    probabilities: Probabilities
    censored: Censored | None = None


def make_task(key: Key, sample: Sample, plan: Plan) -> Task:
    """Both samples, split into folds."""
    folds = plan.folds_for(sample)
    xp, (fold, holdout) = namespace(sample), assign_folds(key, sample, folds)
    people = xp.ones_like(sample.weight) * sample.people
    weight = xp.concatenate([effective(sample.weight[rows], people[rows]) for rows in sample.parts])
    return Task(
        x=sample.x, cell=sample.cell, weight=weight, fold=fold, holdout=holdout,
        folds=folds, cells=sample.cells, rows=sample.size, size=sample.n_source,
        unit=sample.pooled_unit if sample.clustered else None, units=sum(sample.units),
        columns=plan.columns,
    )  # fmt: skip


def _outcome(sample: Sample, thresholds: Array, weight: Array) -> Outcome:
    """The outcome on the learners' scales."""
    xp, y = namespace(weight), sample.outcome
    rank = xp.searchsorted(thresholds, y).astype(xp.int32)
    following = -segment_max(xp.where(weight > 0, -y, -xp.inf), rank, thresholds.size + 1)
    # Padding repeats the last threshold.
    later = xp.where(thresholds < thresholds[-1], xp.roll(thresholds, -1), xp.inf)
    following = xp.minimum(following[1:], later)
    centre = mean(y, weight)
    scale = xp.sqrt(mean((y - centre) ** 2, weight))
    scale = xp.where(scale > 0, scale, 1)
    value, cuts = (
        ((v - centre) / scale).astype(xp.float32)
        for v in (xp.where(weight > 0, y, centre), (thresholds + following) / 2)
    )
    return Outcome(sample.treatment % OTHER_ARM, value, rank, cuts, y, centre, scale)


def fit_outcome(
    key: Key, plan: Plan, task: Task, sample: Sample, thresholds: Array, compact: bool = False
) -> tuple[Array, Censored | None]:
    """Every row's conditional CDFs, and for censored times what goes with them.

    With `compact`, a large table is left as its parameters, if the learner has them.
    """
    if sample.event is not None:
        return fit_censored(key, (plan.cdf, plan.censoring), task, sample, thresholds)
    task = task.among(sample.arms.any(0), "outcome")
    xp, outcome = namespace(task.weight), _outcome(sample, thresholds, task.weight)
    count, first = thresholds.size, outcome.rank == 0
    stored = float if plan.cdf == Cells() else np.float32  # Counts are exact, so they keep it all.

    def classify() -> Array:
        lows = each(lambda arm: plan.cdf.probability(key, task.among(arm), first), sample.arms)
        low, high = ((sample.arms & (task.weight > 0) & (first == k)).any(1) for k in (True, False))
        # In an arm with no events a model shows only its prior.
        lows = xp.where((low & high)[:, None], lows, low[:, None])
        return lows[:, None].repeat(count, 1).astype(stored)

    def regress() -> Array:
        found = plan.cdf.cdf(key, task, outcome)
        if not isinstance(found, Parameters):
            return found.astype(stored, copy=False)
        return (
            CompactCdfs(found) if compact and first.size * count > TABLE_VALUES else found.table()
        )

    # A binary outcome is a classification problem, whatever the learner.
    if count > 2 and plan.padded_thresholds:
        binary, empty = thresholds[1] == thresholds[-1], xp.zeros((2, count, first.size), stored)
        cdf = replaced_if(binary, classify, replaced_if(~binary, regress, empty))
    else:
        cdf = classify() if count == 2 else regress()
    if isinstance(cdf, CompactCdfs):
        return cdf, None
    # A threshold with no outcome above it has probability 1.
    beyond = selected(xp.isinf(outcome.cuts))
    sure = xp.where(xp.isinf(outcome.cuts[beyond])[:, None], 1, cdf[:, beyond])
    return set_at(cdf, (slice(None), beyond), sure), None


def _fit_propensity(key: Key, plan: Plan, task: Task, sample: Sample) -> Array:
    task, treated = task.among(sample.in_source, "propensity"), sample.propensity
    if treated is None:
        treated = plan.propensity.probability(key, task, sample.treatment == 1).astype(float)
    control = 1 - treated
    if sample.several_arms:
        rest = task.among(sample.treatment != 1), sample.treatment == 0
        control = control * plan.propensity.probability(random.fold_in(key, 1), *rest)
    return namespace(treated).stack([control, treated])


def _fit_ratio(key: Key, plan: Plan, task: Task, sample: Sample) -> Array:
    xp, in_target = namespace(task.weight), ~sample.in_source
    if sample.departure is not None:
        return tilt(sample.departure, sample.weight)
    if not sample.has_target:
        return xp.ones_like(task.weight)
    task = replace(task, name="density ratio", size=task.rows)
    chance = plan.density_ratio.probability(key, task, in_target).astype(float)
    weights = (task.training_weight(fold) for fold in range(task.folds))
    prior = xp.stack([matmul(w, ~in_target) / matmul(w, in_target).clip(0.5) for w in weights])
    return chance / xp.maximum(1 - chance, 1e-7) * prior[task.fold]


def fit_probabilities(keys: list[Key], plan: Plan, task: Task, sample: Sample) -> Probabilities:
    response = None
    if sample.observed is not None:
        key, name = random.fold_in(keys[0], 2), "chance of an observed outcome"
        arms = (task.among(sample.in_source & (sample.treatment == a), name) for a in (0, 1))
        control, treated = (plan.censoring.probability(key, arm, sample.observed) for arm in arms)
        response = namespace(sample).where(sample.treatment == 1, treated, control).astype(float)
    propensity = _fit_propensity(keys[0], plan, task, sample)
    return Probabilities(propensity, _fit_ratio(keys[1], plan, task, sample), response)


def split_keys(key: Key, repeat: int) -> list[Key]:
    """For one split: the keys of the folds, the outcome, the propensity and the ratio."""
    return random.split(random.fold_in(key, repeat), 4)


def cross_fit(
    key: Key,
    sample: Sample,
    thresholds: Array | Callable[[Probabilities], Array],
    plan: Plan,
    **kept: Any,
) -> Nuisances:
    """Fit all nuisances `plan.repeats` times, each the mean over its own splits.

    Args:
        thresholds: or a function that places them, given the first repeat's weights.
        kept: for the user's own fit, which shows its progress: the `Task`'s fields that take
            the learners' notes, stages and trained weights.
    """
    xp, splits = namespace(sample), plan.splits_for(sample)
    count = plan.repeats * splits

    def prepare(number: Any) -> tuple[list[Key], Task]:
        keys = split_keys(key, number)
        task = replace(make_task(keys[0], sample, plan), **kept)
        # Only the first repeat's models are asked again.
        return keys, replace(task, networks=None) if kept and number >= splits else task

    only = prepare(0) if count == 1 else None

    def repeated(fit: Callable[[list[Key], Task], Any], name: str) -> Any:
        if kept:
            runs = [fit(*(only or prepare(number))) for number in track(range(count), name)]
        if only:
            return runs[0] if kept else fit(*only)
        runs = stack(runs) if kept else each(lambda k: fit(*prepare(k)), xp.arange(count), False)

        def interleave(values: Array) -> Array:
            values = values.reshape(plan.repeats, splits, *values.shape[1:]).mean(1)
            return xp.moveaxis(values, 0, -1).reshape(*values.shape[1:-1], -1)

        return jax.tree.map(interleave, runs)

    probabilities = repeated(
        lambda keys, task: fit_probabilities(keys[2:], plan, task, sample), "Cross-fitting weights"
    )
    if callable(thresholds):
        thresholds = thresholds(jax.tree.map(lambda v: v[..., :: plan.repeats], probabilities))
    compact = bool(kept) and count == 1
    cdf, censored = repeated(
        lambda keys, task: fit_outcome(keys[1], plan, task, sample, thresholds, compact),
        "Cross-fitting CDFs",
    )
    return Nuisances(thresholds, cdf, probabilities, censored)
