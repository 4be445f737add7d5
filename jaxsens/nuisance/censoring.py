"""Right-censored times: the event's CDF, and what stands in for 1{Y ≤ y}."""

from typing import Any, NamedTuple

import numpy as np

from ..data.sample import Sample
from ..runtime import random
from ..runtime.arrays import Array, chance_of_any, namespace, segment_sum
from ..runtime.control import maybe, scan
from ..runtime.random import Key
from .folds import Learner, Task
from .spells import Spells, make_spells

LEAST_FOLLOWED = 0.02  # Chances of still being followed are clipped to this.


class Censored(NamedTuple):
    """What censoring adds to the nuisances.

    Attributes:
        below: [Y, n], with the conditional mean of 1{Y ≤ y} if either hazard is right.
        followed: [n], the least chance of being followed at a step where the row was at risk.
        competing: [2, n], the chance of a competing event by the horizon.
    """

    below: Array
    followed: Array
    competing: Array = None


def event_spells(sample: Sample, thresholds: Array) -> Spells:
    """The times on the thresholds' steps, to either kind of event. The last is the horizon."""
    xp, time, steps, used = namespace(sample), sample.outcome, thresholds.size, sample.arms.any(0)
    event = used & sample.ended & (time <= thresholds[-1])
    step = xp.searchsorted(thresholds, time).clip(max=steps - 1)
    # A censored row is at risk at a step if it outlasted the mean time of that step's events.
    # That is exact where they share one time, and otherwise errs as often each way.
    weight = sample.weight * event
    mass, early = (
        segment_sum(v, step, steps) for v in (weight, weight * (thresholds[step] - time))
    )
    middle = thresholds - early / xp.maximum(mass, 1e-30)
    stop = xp.where(event, step, xp.searchsorted(middle, time, "right") - 1)
    return make_spells(sample.treatment % 2, xp.where(used, stop, -1), event, sample.weight, steps)


def _loss_spells(events: Spells, sample: Sample) -> Spells:
    """Loss to follow-up, which at each step comes before the event."""
    steps, used = events.period.size, sample.arms.any(0)
    lost = used & ~events.event & (events.stop < steps - 1)
    return make_spells(events.arm, events.stop + lost, lost, sample.weight, steps)


def augment(
    spells: Spells, event: Array, hazards: tuple[Array, Array], followed: Array
) -> Censored:
    """The augmented indicator of `event`, which marks those of the spells' events that count.

    `hazards` are each row's own [Y, n], of that event and of either kind. With F the incidence and
    S the chance of neither, the residual is Σ [dM₁(u) − (F(y) − F(u)) / S(u) dM(u)] / G(u−) over
    u ≤ y, here as a recursion that never divides by S.
    """
    xp, ones = namespace(spells, hazards), np.ones(spells.stop.size)

    def one_step(state: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[Any, Array]:
        (alive, residual, below, least), (step, own, either, chance) = state, now
        at_risk, last = spells.stop >= step, spells.stop == step
        weight = 1 / xp.maximum(chance, LEAST_FOLLOWED)
        below = below + own * (alive - residual) + ((event & last) - at_risk * own) * weight
        residual = (1 - either) * residual + ((spells.event & last) - at_risk * either) * weight
        state = alive * (1 - either), residual, below, xp.where(at_risk, chance, least)
        return state, below.astype(np.float32)

    steps = np.arange(len(hazards[0])), *hazards, followed
    (*_, least), below = scan(one_step, (ones, 0 * ones, 0 * ones, ones), steps)
    return Censored(below, least)


def from_own_models(sample: Sample, thresholds: Array, cdf: Array, followed: Array) -> Censored:
    """`augment`, from a CDF [2, Y, n] and chances of being followed that the user predicted."""
    xp = namespace(sample)
    alive = 1 - xp.where(sample.treatment == 1, cdf[1], cdf[0]).astype(float)
    before = xp.pad(alive[:-1], ((1, 0), (0, 0)), constant_values=1)
    hazard = (1 - alive / xp.maximum(before, 1e-12)).clip(0, 1)
    spells = event_spells(sample, thresholds)
    return augment(spells, spells.event, (hazard, hazard), followed)


def fit_censored(
    key: Key, learners: tuple[Learner, Learner], task: Task, sample: Sample, thresholds: Array
) -> tuple[Array, Censored]:
    """The event's CDF and the augmented indicator, from learners of the event and of the loss."""
    xp, events = namespace(sample), event_spells(sample, thresholds)
    losses, treated = _loss_spells(events, sample), events.arm == 1
    followed = np.ones((thresholds.size, 1), np.float32)
    if maybe(losses.event.any()):
        loss_task = task.among(sample.arms.any(0), "censoring hazard")
        lost = learners[1].hazard(random.fold_in(key, 1), loss_task, losses)
        followed = 1 - chance_of_any(xp.where(treated, lost[1], lost[0]))
        del lost

    def own(values: Array) -> Array:
        return xp.where(treated, values[1], values[0])

    def hazard_of(key: Key, name: str, stop: Array, flags: Array) -> Array:
        spells = make_spells(events.arm, stop, flags, sample.weight, thresholds.size)
        return learners[0].hazard(key, task.among(sample.arms.any(0), name), spells)

    event = events.event & sample.event
    hazard = hazard_of(key, "event hazard", events.stop, event)
    if sample.competing is None:
        censored = augment(events, event, (own(hazard),) * 2, followed)
        return chance_of_any(hazard), censored
    # Given no event at a step, so that the two hazards cannot add up to more than 1.
    others = events.stop - event, events.event & ~event
    either = hazard + (1 - hazard) * hazard_of(random.fold_in(key, 2), "competing hazard", *others)
    censored = augment(events, event, (own(hazard), own(either)), followed)
    ended = chance_of_any(either)
    alive = xp.pad(1 - ended[:, :-1], ((0, 0), (1, 0), (0, 0)), constant_values=1)
    incidence = (alive * hazard).cumsum(1).clip(max=1)
    return incidence, censored._replace(competing=(ended[:, -1] - incidence[:, -1]).clip(0))
