"""The rules behind `reliable`. Each gives whether it fails, and the numbers that say why.

docs/inference.md lists them. Their cut-offs were set on bench/stress.py.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Array, matmul, namespace, stack
from ...runtime.control import each, maybe
from ..study import Study
from ..weights.populations import by_unit, effective_size
from ..weights.selection import leftover
from . import overlap

OUTSIDE_NOTED, _OUTSIDE = 0.05, 0.1  # Shares of the population.
_BURDEN, _BURDENED = 0.1, 0.1
_CLIPPING_COST = 0.05
LEAST_UNITS = 10
_LEFTOVER = 0.75  # In standard errors.
_CONTRADICTED = 4.0  # Likewise.
_HARDLY_FOLLOWED, _HARDLY_FOLLOWED_SHARE = 0.05, 0.1
_BY_CHANCE = 1e-6


class Rule(NamedTuple):
    """`failed` may be by arm or column. A rule that does not apply has no `figures`."""

    failed: Array = np.False_
    figures: Any = None


def outside_range(study: Study) -> Rule:
    """By column; with the share of the target outside, and that less what chance gives."""
    sample, level = study.repeated, study.raw_weights.level
    if not sample.has_target or not sample.x.shape[1]:
        return Rule()
    share = each(partial(matmul, level), overlap.outside_range(study).T)
    # By chance alone, 2/(n + 1) of the target falls outside.
    excess = share - 6 / (sample.in_source * (sample.weight > 0) * sample.people).sum()
    levels = np.zeros(share.size, bool)
    levels[: len(study.labels.columns)] = [c.level is not None for c in study.labels.columns]
    return Rule(
        namespace(share).where(levels, share > OUTSIDE_NOTED, excess > _OUTSIDE), (share, excess)
    )


def empty_region(study: Study) -> Rule:
    """By arm; with its region, and that region's share."""
    if not study.sample.x.shape[1] or not maybe(study.sample.x.any()):
        return Rule()
    regions, share, gravity = overlap.absent_arms(study)
    return Rule(gravity > 1, (regions, share))


def lost_target(study: Study) -> Rule:
    """With the density ratio's mean in the study."""
    mean = study.raw_weights.moved.sum()
    return Rule((mean < 0.5) & study.sample.has_target, mean)


def thin_overlap(study: Study) -> Rule:
    """With the share of the population that has next to no one like them in an arm."""
    share = matmul(study.raw_weights.level, overlap.burden(study) > _BURDEN)
    return Rule(share > _BURDENED, share)


def clipping(study: Study) -> Rule:
    cost = overlap.clipping_cost(study)
    return Rule(cost > _CLIPPING_COST, cost)


def small_arm(study: Study) -> Rule:
    units = study.process().sizes.units
    return Rule(units.min() < LEAST_UNITS, units)


def small_target(study: Study) -> Rule:
    units = study.process().sizes.target_units
    return Rule((units < LEAST_UNITS) & study.sample.transported, units)


def imbalance(study: Study) -> Rule:
    if not study.sample.x.shape[1] or not maybe(study.sample.x.any()):
        return Rule()
    left = leftover(study.repeated, study.nuisances, overlap.final_weights(study), study.pool)
    return Rule(left.shift > _LEFTOVER, left)


def stated_propensity(study: Study) -> Rule:
    """By what the treatment could depend on: a constant, the stated log odds, then each column."""
    sample = study.sample
    if sample.propensity is None:
        return Rule()
    xp, weight, e = namespace(sample), sample.weight * sample.in_source, sample.propensity
    residual = weight * ((sample.treatment == 1) - e)

    def contradicts(feature: Array, centred: bool = True) -> Array:
        feature = feature - matmul(weight, feature) * centred
        scores, size = by_unit(sample, residual * feature), matmul(weight, feature**2) ** 0.5
        # In a huge sample, a gap too small to matter would be significant too.
        least = 0.02 * size * matmul(weight, e - e**2) ** 0.5
        most = xp.maximum(_CONTRADICTED * xp.linalg.norm(scores), least)
        return (size > 1e-5) & (abs(scores.sum()) > most)

    found = xp.stack([contradicts(0 * e + 1, False), contradicts(xp.log(e / (1 - e)))])
    found = xp.append(found, each(contradicts, sample.x.T)) if sample.x.shape[1] else found
    return Rule(found, (matmul(weight, sample.treatment == 1), matmul(weight, e)))


def censoring(study: Study) -> Rule:
    """Heavy weights, then too few people; with their worth, and the share that they stand for."""
    sample, censored, arms = study.repeated, study.nuisances.censored, study.raw_weights.arms
    if censored is None:
        return Rule()
    complete = sample.ended | (sample.outcome >= study.thresholds[-1])
    weight = arms * complete / censored.followed.clip(1e-3)
    heavy = matmul(weight, censored.followed < _HARDLY_FOLLOWED) / (weight.sum(1) + 1e-30)
    worth = effective_size(weight, sample.people).min()
    # With no one left to follow, the weights that remain add up to too little.
    reached = (weight.sum(1) / arms.sum(1)).min()
    failed = (heavy.max() > _HARDLY_FOLLOWED_SHARE) | (reached < 0.75), worth < 2 * LEAST_UNITS
    return Rule(namespace(sample).stack(failed), (worth, reached))


def unfollowed(study: Study) -> Rule:
    """[arm, column]: people whom no one stands for at the horizon, whatever the model says."""
    sample, found = study.repeated, []
    if study.nuisances.censored is None or not sample.x.shape[1]:
        return Rule()
    competing = (0, 0) if sample.competing is None else study.nuisances.censored.competing
    for arm, weight in enumerate(study.raw_weights.arms):
        alive = weight * (1 - study.nuisances.cdf[arm, -1] - competing[arm]) / weight.sum()
        followed = (weight > 0) & (sample.outcome >= study.thresholds[-1])
        count, (low, high) = (
            (by_unit(sample, 1.0 * followed) > 0).sum(),
            overlap.ranges(sample.x, followed),
        )
        beyond = namespace(sample).maximum(
            matmul(alive, sample.x < low), matmul(alive, sample.x > high)
        )
        rare = (1 - beyond / alive.sum()).clip(0) ** count < _BY_CHANCE
        found.append(Rule((beyond > _OUTSIDE) & rare, beyond))
    return stack(found)


_RULES = (
    outside_range, empty_region, lost_target, thin_overlap, clipping, small_arm, small_target,
    imbalance, stated_propensity, censoring, unfollowed,
)  # fmt: skip


def apply(study: Study) -> dict[str, Rule]:
    """Every rule, by its name."""
    if "rules" not in study.kept:
        study.kept["rules"] = {rule.__name__: rule(study) for rule in _RULES}
    return dict(study.kept["rules"])
