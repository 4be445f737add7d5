"""From nuisances to weights: whom a result is about, and what each row stands for."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ...data.sample import Sample
from ...nuisance.crossfit import Probabilities
from ...runtime.arrays import Array, matmul, namespace, segment_sum, static

MIN_PROPENSITY, MAX_RATIO = 0.01, 100.0  # Where estimates are clipped by default.
LEAST_RESPONSE = 0.02
POPULATIONS = {"all": None, "control": 0, "treated": 1}
# Factors on the outcome's correction and on the propensity's.
ESTIMATORS = {"one_step": (1.0, 1.0), "no_propensity": (1.0, 0.0), "plug_in": (0.0, 0.0)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Weighting:
    """How nuisances become weights.

    Attributes:
        floors: the least propensity that each arm's weights divide by.
        balance: whether the weights are then balanced.
    """

    floors: tuple[float, float] = (0.0, 0.0)
    max_ratio: float = np.inf
    population: str = static(default="all")
    balance: bool = static(default=False)

    @property
    def focus(self) -> int | None:
        """The arm whose own people are the population, if one's are."""
        return POPULATIONS[self.population]


def arm_floors(sample: Sample, min_propensity: float) -> tuple[float, float]:
    """`min_propensity`, scaled down for an arm with less than half of the study."""
    xp = namespace(sample)
    shares = matmul(sample.in_source & (sample.treatment == xp.arange(2)[:, None]), sample.weight)
    control, treated = min_propensity * xp.minimum(2 * shares, 1)
    return control, treated


class Weights(NamedTuple):
    """Each is 0 on the rows that it does not concern.

    Attributes:
        level: the row's share of the population.
        moved: a source row's weight, carried to the population.
        arms: [2, n], that weight over the chance of showing the arm's outcome.
        propensity: [2, n], as the envelopes take it.
    """

    level: Array
    moved: Array
    arms: Array
    propensity: Array


def population_weight(sample: Sample, probabilities: Probabilities, focus: int | None) -> Array:
    """Each row's weight in the population, before any subgroup is taken."""
    if sample.has_target:
        return sample.weight * ~sample.in_source
    if sample.departure is not None:
        return sample.weight * probabilities.density_ratio
    return sample.weight if focus is None else sample.weight * (sample.treatment == focus)


def most_odds(sample: Sample, focus: int) -> Array:
    """Where odds weights are cut before balancing: at √n times their mean (Ionides, 2008)."""
    xp, own = namespace(sample), sample.weight * sample.in_subgroup
    kept, other = own * (sample.treatment == focus), own * sample.arms[1 - focus]
    most = xp.sqrt(effective_size(other, sample.people)) * kept.sum() / (other.sum() + 1e-30)
    return xp.asarray(most)


def raw_weights(sample: Sample, probabilities: Probabilities, weighting: Weighting) -> Weights:
    """The paper's weights, which balancing starts from."""
    xp, focus = namespace(probabilities), weighting.focus
    member = sample.in_subgroup
    level = population_weight(sample, probabilities, focus) * member
    ratio = xp.minimum(probabilities.density_ratio, weighting.max_ratio)
    moved = sample.weight * sample.in_source * ratio * member / level.sum()
    floors = xp.maximum(xp.asarray(weighting.floors), 1e-12)[:, None]
    clipped = xp.clip(probabilities.propensity, floors, 1 - floors[::-1])
    # Clipping steadies weights. In the envelopes it would only narrow the bounds.
    propensity = xp.clip(probabilities.propensity, 1e-12, 1) if weighting.balance else clipped
    arms = sample.arms * moved / clipped
    if focus is not None:
        # An arm's own people show its outcome, as at e = 1; for the other, Γ acts as at e = 0.
        own = np.arange(2)[:, None] == focus
        arms = arms * probabilities.propensity[focus]
        if weighting.balance:
            arms = xp.minimum(arms, moved * most_odds(sample, focus))
        arms = xp.where(own, sample.arms * moved, arms)
        moved, propensity = moved * probabilities.propensity[focus], own * xp.ones_like(propensity)
    if probabilities.response is not None:
        arms = arms / xp.maximum(probabilities.response, LEAST_RESPONSE)
    return Weights(level / level.sum(), moved, arms, propensity)


def by_unit(sample: Sample, values: Array) -> Array:
    """Sums of [n, ...] values within the units of both samples."""
    if not sample.clustered:
        return values
    return segment_sum(values, sample.pooled_unit, sum(sample.units))


def effective_size(weight: Array, people: Array = 1.0) -> Array:
    """Kish's effective sample size, over the last axis."""
    return weight.sum(-1) ** 2 / ((weight**2 / people).sum(-1) + 1e-30)


def effective_units(sample: Sample, weight: Array) -> Array:
    """The same, counting clusters in place of rows."""
    return effective_size(by_unit(sample, weight.T).T)
