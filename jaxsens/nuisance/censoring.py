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
    """

    below: Array
    followed: Array


def event_spells(sample: Sample, thresholds: Array) -> Spells:
    """The times on the thresholds' steps; the last threshold is the horizon."""
    xp, time, steps, used = namespace(sample), sample.outcome, thresholds.size, sample.arms.any(0)
    event = used & sample.event & (time <= thresholds[-1])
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


def augment(spells: Spells, hazard: Array, followed: Array) -> Censored:
    """From each row's own [Y, n] hazards and chances of being followed, the augmented indicator.

    Its residual is S(y) Σ [dN(u) − R(u) h(u)] / (S(u) G(u−)) over u ≤ y, here as a recursion
    that never divides by S.
    """
    xp, ones = namespace(spells, hazard), np.ones(spells.stop.size)

    def one_step(state: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[Any, Array]:
        (alive, residual, least), (step, h, chance) = state, now
        at_risk = spells.stop >= step
        martingale = (spells.event & (spells.stop == step)) - at_risk * h
        residual = (1 - h) * residual + martingale / xp.maximum(chance, LEAST_FOLLOWED)
        alive, least = alive * (1 - h), xp.where(at_risk, chance, least)
        return (alive, residual, least), (1 - alive + residual).astype(np.float32)

    steps = np.arange(len(hazard)), hazard, followed
    (*_, least), below = scan(one_step, (ones, 0 * ones, ones), steps)
    return Censored(below, least)


def from_own_models(sample: Sample, thresholds: Array, cdf: Array, followed: Array) -> Censored:
    """`augment`, from a CDF [2, Y, n] and chances of being followed that the user predicted."""
    xp = namespace(sample)
    alive = 1 - xp.where(sample.treatment == 1, cdf[1], cdf[0]).astype(float)
    before = xp.pad(alive[:-1], ((1, 0), (0, 0)), constant_values=1)
    hazard = (1 - alive / xp.maximum(before, 1e-12)).clip(0, 1)
    return augment(event_spells(sample, thresholds), hazard, followed)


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
    hazard = learners[0].hazard(key, task.among(sample.arms.any(0), "event hazard"), events)
    censored = augment(events, xp.where(treated, hazard[1], hazard[0]), followed)
    return chance_of_any(hazard), censored
