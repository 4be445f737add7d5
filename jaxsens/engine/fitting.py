"""From a sample to its nuisances: the weights' first, since they place the thresholds."""

from typing import Any

import numpy as np

from ..data.sample import Sample
from ..data.thresholds import choose_thresholds
from ..nuisance.censoring import from_own_models
from ..nuisance.crossfit import Nuisances, Plan, Probabilities, cross_fit
from ..runtime.arrays import Array, namespace, unique
from ..runtime.blocks import with_weight
from ..runtime.random import Key
from .settings import Settings
from .study import Study, placing_rows
from .weights.populations import Weighting, arm_floors, raw_weights


def place_thresholds(
    sample: Sample, weights: Array, given: Any, support: Array, horizon: Array
) -> Array:
    """Where to evaluate CDFs, so that each row of `weights` gets its share.

    `given` is their number, or their values. The outcome's extremes are added.
    """
    xp, placing = namespace(sample), placing_rows(sample, horizon)
    rows = with_weight(placing)
    y, placing = sample.outcome[rows], placing[rows]
    low = xp.where(placing, y, np.inf).min()
    y = xp.where(placing, y, low)
    if horizon is not None:
        ends = xp.stack([low, xp.asarray(horizon, float)])
    else:
        ends = xp.where(low < y.max(), xp.stack([low, y.max()]), support)
    if np.ndim(given):
        return unique(xp.append(given if horizon is None else given.clip(max=horizon), ends))
    count = max(given - (horizon is not None), 2)
    chosen = choose_thresholds(y, xp.nan_to_num(weights[:, rows]) * placing, count)
    return unique(xp.append(chosen, ends))[: count + (horizon is not None)]


def _weighting(sample: Sample, settings: Settings) -> Weighting:
    # What the design or a summary fixes is not an estimate, so it is not clipped.
    return Weighting(
        floors=arm_floors(sample, settings.min_propensity if sample.propensity is None else 0),
        max_ratio=float(settings.max_ratio) if sample.departure is None else np.inf,
        population=settings.population,
        balance=bool(settings.balance),
    )


def fit_study(
    key: Key,
    sample: Sample,
    settings: Settings,
    plan: Plan,
    support: Array,
    horizon: Array,
    **kept: Any,
) -> Study:
    """Before any balancing. `kept` is where `cross_fit` leaves its notes and networks."""
    weighting, given = _weighting(sample, settings), settings.thresholds

    def place(probabilities: Probabilities) -> Array:
        moved = raw_weights(sample, probabilities, weighting).arms
        weights = namespace(sample).concatenate([sample.weight * sample.arms, moved])
        return place_thresholds(sample, weights, given, support, horizon)

    return Study(
        sample=sample, nuisances=cross_fit(key, sample, place, plan, **kept), support=support,
        weighting=weighting, plan=plan, interpolate=not np.ndim(given), seed=settings.seed,
    )  # fmt: skip


def supplied_study(
    sample: Sample,
    thresholds: Array,
    cdf: Array,
    e: Array,
    ratio: Array,
    followed: Array,
    support: Array,
) -> Study:
    """From the user's own predictions, with rows on the last axis."""
    censored = None if followed is None else from_own_models(sample, thresholds, cdf, followed)
    probabilities = Probabilities(namespace(e).stack([1 - e, e]), ratio)
    nuisances = Nuisances(thresholds, cdf, probabilities, censored)
    return Study(sample=sample, nuisances=nuisances, support=support, weighting=Weighting())
