"""How far the study reaches."""

import numpy as np

from ...runtime.arrays import Array, matmul, namespace
from ..study import Study
from ..weights.populations import LEAST_RESPONSE, Weights, effective_size, most_odds
from .empty_regions import Region, empty_regions

_EMPTY_SHIFT = 0.5  # Standard errors that an empty region moves a result, for each SD it is off.


def final_weights(study: Study) -> Weights:
    """With the arms' weights as the estimate uses them."""
    return study.raw_weights._replace(arms=study.process().arm_weights)


def ranges(x: Array, rows: Array) -> tuple[Array, Array]:
    """Each column's least and greatest value among the marked rows."""
    return x.min(0, initial=np.inf, where=rows[:, None]), x.max(
        0, initial=-np.inf, where=rows[:, None]
    )


def outside_range(study: Study) -> Array:
    """[n, columns]: whether a row's value lies outside those of the study."""
    sample, source = study.repeated, study.repeated.parts[0]
    low, high = ranges(sample.x[source], sample.weight[source] > 0)
    return (sample.x < low) | (sample.x > high)


def borrowed_arms(study: Study) -> np.ndarray:
    """The arms whose outcomes must be carried to people who are not in them."""
    return np.array([arm for arm in (0, 1) if arm != study.weighting.focus])


def clipped_shares(study: Study) -> tuple[Array, Array]:
    """The shares of rows whose propensity, and whose density ratio, was clipped."""
    (e, ratio, _), weighting = study.nuisances.probabilities, study.weighting
    low = (e < namespace(e).asarray(weighting.floors)[:, None])[borrowed_arms(study)].any(0)
    return low.mean(), (ratio[: study.repeated.n_source] > weighting.max_ratio).mean()


def clipping_cost(study: Study) -> Array:
    """The share of the population that clipped weights no longer stand for, in the worse arm."""
    (e, ratio, response), weighting = study.nuisances.probabilities, study.weighting
    xp, sample, focus = namespace(e), study.repeated, weighting.focus
    kept = (e / xp.asarray(weighting.floors).clip(1e-30)[:, None]).clip(max=1)
    kept = kept * (weighting.max_ratio / ratio.clip(1e-30)).clip(max=1)
    if focus is not None and weighting.balance:
        kept = xp.minimum(kept, most_odds(sample, focus) * e / (e[focus] + 1e-30))
    cost = 1 - matmul(kept[borrowed_arms(study)], study.raw_weights.level).min()
    if response is None:
        return cost
    moved = study.raw_weights.moved * (sample.treatment == np.arange(2)[:, None])
    lost = matmul(moved, (1 - response / LEAST_RESPONSE).clip(0)) / moved.sum(1)
    return xp.maximum(cost, lost.max())


def burden(study: Study) -> Array:
    """[n]: the share of an arm's weight that one person with a row's covariates would carry.

    Where that is large, the study has next to no one like them.
    """
    sample, (e, ratio, _) = study.repeated, study.nuisances.probabilities
    ratio = ratio * (1 if study.weighting.focus is None else e[study.weighting.focus])
    size = effective_size(sample.weight * sample.in_source, sample.people)
    whom = ~sample.in_source if sample.has_target else ratio
    share = (sample.weight * sample.in_subgroup * whom).sum()
    return ratio / (size * share * e[borrowed_arms(study)].min(0) + 1e-30)


def absent_arms(study: Study) -> tuple[Region, Array, Array]:
    """For each arm: its emptiest region, that region's share of the population, and its gravity.

    Above 1, the arm is absent beyond chance from enough of the population to matter.
    """
    sample, weights = study.sample, study.raw_weights
    xp, e = namespace(sample), study.nuisances.probabilities.propensity[1]
    regions = empty_regions(sample, e.reshape(sample.size, -1).mean(1))
    share = matmul(regions.rows, weights.level.reshape(sample.size, -1).sum(1))
    moves = share * effective_size(weights.arms, study.repeated.people) ** 0.5 / _EMPTY_SHIFT
    return (
        regions,
        share,
        xp.minimum(regions.evidence, moves) * np.isin([0, 1], borrowed_arms(study)),
    )
