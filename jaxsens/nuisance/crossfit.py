"""Out-of-fold nuisances for both samples. It traces whenever its learners do."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data.sample import Sample
from ..runtime.compiling import compiled, pipelined
from ..runtime.progress import track
from .adapter import Adapter
from .folds import Learner, Outcome, Task, assign_folds, effective
from .regression import mean

MIN_PROPENSITY, MAX_RATIO = 0.01, 100.0  # Where estimates are clipped by default.


@dataclass(frozen=True)
class Plan:
    """How nuisances are fitted, in the full sample and in every resample."""

    cdf: Learner
    propensity: Learner
    density_ratio: Learner
    folds: int = 5
    repeats: int = 1

    @property
    def learners(self) -> tuple[Learner, ...]:
        return self.cdf, self.propensity, self.density_ratio

    @property
    def on_device(self) -> bool:
        """Whether every learner is pure JAX."""
        return not any(isinstance(learner, Adapter) for learner in self.learners)


class Nuisances(NamedTuple):
    """Unclipped predictions. A row's repeats are adjacent, so there are n × repeats rows.

    Attributes:
        cdfs: [2, rows, Y] for the source, and for the target if there is one.
        propensity: P(A = 1 | X), for the rows of both samples.
        density_ratio: ω, for the rows of both samples.
    """

    cdfs: tuple[Any, ...]
    propensity: Any
    density_ratio: Any


class Tasks(NamedTuple):
    """One split of a sample, ready for the learners."""

    source: Task
    pooled: Task
    outcome: Outcome
    treated: Array
    in_target: Array
    keys: tuple[Array, ...]


@compiled("folds", profile="light")
def make_tasks(key: Array, repeat: int, sample: Sample, thresholds: Any, folds: int) -> Tasks:
    """Split the sample into folds and put the outcome on the learners' scales."""
    fold_key, *keys = jax.random.split(jax.random.fold_in(key, repeat), 4)
    fold, holdout = assign_folds(fold_key, sample, folds)
    weight = jnp.concatenate([effective(sample.weight[rows]) for rows in sample.parts])
    in_target = jnp.arange(sample.size) >= sample.n_source
    pooled = Task(sample.x, sample.cell, weight, fold, holdout, folds, sample.cells, sample.size)
    source = replace(pooled, weight=jnp.where(in_target, 0, weight))

    y, rank = sample.outcome, jnp.searchsorted(thresholds, sample.outcome).astype(jnp.int32)
    following = jax.ops.segment_min(
        jnp.where(source.weight > 0, y, jnp.inf), rank, thresholds.size + 1
    )
    following = jnp.minimum(following[1:], jnp.append(thresholds[1:], jnp.inf))
    centre = mean(y, source.weight)
    scale = jnp.sqrt(mean((y - centre) ** 2, source.weight))
    value, cuts = (
        ((v - centre) / jnp.where(scale > 0, scale, 1)).astype(jnp.float32)
        for v in (jnp.where(in_target, centre, y), (thresholds + following) / 2)
    )
    outcome = Outcome(sample.treatment, value, rank, cuts)
    return Tasks(source, pooled, outcome, sample.treatment == 1, in_target, tuple(keys))


@partial(jax.jit, donate_argnums=0)
def _close(cdf: Array, cuts: Array) -> Array:
    """A threshold with no outcome above it has probability 1."""
    return jnp.where(jnp.isinf(cuts), 1, cdf)


def _fit_cdf(learner: Learner, tasks: Tasks) -> Array:
    task, outcome, key = tasks.source, tasks.outcome, tasks.keys[0]
    if outcome.cuts.size == 2:
        # A binary outcome is a classification problem, whatever the learner.
        arms = [replace(task, weight=task.weight * (outcome.treatment == a)) for a in (0, 1)]
        lows = [learner.probability(key, arm, outcome.rank == 0) for arm in arms]
        return _close(jnp.stack(lows)[..., None].repeat(2, -1), outcome.cuts)
    return _close(learner.cdf(key, task, outcome), outcome.cuts)


@compiled()
def _odds_to_ratio(probability: Array, tasks: Tasks) -> Array:
    task = tasks.pooled
    weights = jax.vmap(task.training_weight)(jnp.arange(task.folds))
    target = jnp.where(tasks.in_target, weights, 0).sum(1)
    prior = (weights.sum(1) - target) / jnp.maximum(target, 0.5)
    probability = probability.astype(prior.dtype)
    return probability / jnp.maximum(1 - probability, 1e-7) * prior[task.fold]


def _fit_weights(
    plan: Plan, tasks: Tasks, propensity: Any, has_target: bool
) -> tuple[Array, Array]:
    if propensity is None:
        propensity = plan.propensity.probability(tasks.keys[1], tasks.source, tasks.treated)
    if not has_target:
        return propensity, jnp.ones_like(tasks.source.weight)
    chance = plan.density_ratio.probability(tasks.keys[2], tasks.pooled, tasks.in_target)
    return propensity, _odds_to_ratio(chance, tasks)


def predict(
    plan: Plan, tasks: Tasks, propensity: Any, has_target: bool
) -> tuple[Array, Array, Array]:
    """The CDF, propensity (unless given) and density ratio of every row, for one split."""
    # These go first so that they compile while the CDF's larger program is traced.
    weights = _fit_weights(plan, tasks, propensity, has_target)
    return _fit_cdf(plan.cdf, tasks), *weights


def cross_fit(
    key: Array, sample: Sample, thresholds: Any, plan: Plan, outermost: bool = False
) -> Nuisances:
    """Fit all nuisances `plan.repeats` times, each on its own split.

    `outermost` marks the user's own fit, which is not traced and shows its progress.
    """

    def split(repeat: int) -> tuple[Array, Array, Array]:
        tasks = make_tasks(key, repeat, sample, thresholds, plan.folds)
        return predict(plan, tasks, sample.propensity, sample.has_target)

    repeats, ahead = range(plan.repeats), outermost and plan.on_device
    runs = [
        pipelined(partial(split, 0)) if ahead and repeat == 0 else split(repeat)
        for repeat in (track(repeats, "Cross-fitting") if outermost else repeats)
    ]
    cdf, propensity, ratio = runs[0]
    if plan.repeats > 1:
        cdf = jnp.stack([run[0] for run in runs], 2).reshape(2, -1, thresholds.size)
        propensity, ratio = (jnp.stack([run[k] for run in runs], 1).ravel() for k in (1, 2))
    cut = sample.n_source * plan.repeats
    return Nuisances(
        (cdf[:, :cut], cdf[:, cut:]) if sample.has_target else (cdf,), propensity, ratio
    )
