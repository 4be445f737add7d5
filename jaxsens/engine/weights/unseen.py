"""People whom a sample may lack by chance: what one would weigh, and how far off they would be."""

import numpy as np

from ...data.sample import Sample
from ...nuisance.censoring import LEAST_FOLLOWED
from ...runtime.arrays import Array, namespace, segment_sum
from .populations import by_unit, effective_size

_PRIOR_EVENTS, _PRIOR_EFFECT = 2.0, 2.0
_MANY_EVENTS = 20  # With so many, an arm's own errors show how skewed it is.


def design_effect(sample: Sample, weight: Array) -> Array:
    """How many people one event stands for, as events come in clusters. `weight` is [arm, n].

    The arms share it, so that one with no events learns from the other.
    """
    xp, y = namespace(weight), sample.outcome if sample.event is None else 1.0 * sample.event
    if not sample.clustered:
        return xp.ones(())
    shares = weight / (weight.sum(1, keepdims=True) + 1e-30)
    errors = shares * (y - (shares * y).sum(1, keepdims=True))
    errors = errors / (xp.abs(errors).max() + 1e-30)
    within, between = (errors**2 / sample.people).sum(), (by_unit(sample, errors.T) ** 2).sum()
    events = within**2 / (((errors / sample.people) ** 4 * sample.people).sum() + 1e-30)
    size = (by_unit(sample, shares.T) ** 2).sum() / (shares**2 / sample.people).sum()
    prior = _PRIOR_EVENTS * xp.minimum(size, _PRIOR_EFFECT)
    return xp.maximum((events * between / (within + 1e-30) + prior) / (events + _PRIOR_EVENTS), 1)


def chance_followed(sample: Sample, weight: Array, thresholds: Array, times: Array) -> Array:
    """[set, time]: Kaplan and Meier's chance of being followed that long, for [set, n] weights."""
    xp = namespace(weight, times)
    if sample.event is None:
        return xp.ones((len(weight), times.size))
    cuts, weight = xp.sort(xp.concatenate([thresholds, times])), xp.abs(weight).T
    step = xp.searchsorted(cuts, sample.outcome, "right")
    ended, lost = (
        segment_sum(w, step, cuts.size + 1).T for w in (weight, weight * ~sample.ended[:, None])
    )
    at_risk = xp.cumsum(ended[:, ::-1], 1)[:, ::-1]
    followed = xp.cumprod(1 - lost / (at_risk + 1e-30), 1)[:, xp.searchsorted(cuts, times)]
    return xp.maximum(followed, LEAST_FOLLOWED)


def rare_reach(sample: Sample, outcome: Array, weight: Array, ends: Array) -> Array:
    """[down or up, arm]: for an arm that is nearly all one value, how far the `ends` lie from it.

    It fades to 0 as the arm shows other values of its own.
    """
    xp, weight = namespace(weight), abs(weight)
    shares = weight / (weight.sum(1, keepdims=True) + 1e-30)
    # A value that most of an arm has is the one nearest to its mean.
    off = xp.abs(outcome - (shares * outcome).sum(1, keepdims=True))
    usual = outcome[xp.where(weight > 0, off, np.inf).argmin(1)]
    share = (shares * (outcome == usual[:, None])).sum(1)
    others = (1 - share) * effective_size(weight, sample.people)
    rarity = xp.clip(2 * share - 1, 0, 1) * xp.clip(1 - others / _MANY_EVENTS, 0, 1)
    return rarity * xp.stack([usual - ends[0], ends[1] - usual])
