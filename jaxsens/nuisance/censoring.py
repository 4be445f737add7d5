"""Right-censored times: the event's CDF, and what stands in for 1{Y ≤ y}."""

from typing import NamedTuple

import numpy as np

from ..data.sample import Sample
from ..runtime import random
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

    below: np.ndarray
    followed: np.ndarray


def event_spells(sample: Sample, thresholds: np.ndarray) -> Spells:
    """The times on the thresholds' steps; the last threshold is the horizon."""
    time, steps, used = sample.outcome, thresholds.size, sample.arms.any(0)
    event = used & sample.event & (time <= thresholds[-1])
    step = np.asarray(np.searchsorted(thresholds, time))
    # A censored row is at risk at a step if it outlasted the mean time of that step's events.
    # That is exact where they share one time, and otherwise errs as often each way.
    mass = np.bincount(step[event], sample.weight[event], steps)
    early = np.bincount(
        step[event], sample.weight[event] * (thresholds[step[event]] - time[event]), steps
    )
    middle = thresholds - early / np.maximum(mass, 1e-300)
    stop = np.where(event, step, np.searchsorted(middle, time, "right") - 1)
    return make_spells(sample.treatment % 2, np.where(used, stop, -1), event, sample.weight, steps)


def _loss_spells(events: Spells, sample: Sample) -> Spells:
    """Loss to follow-up, which at each step comes before the event."""
    steps, used = events.period.size, sample.arms.any(0)
    lost = used & ~events.event & (events.stop < steps - 1)
    return make_spells(events.arm, events.stop + lost, lost, sample.weight, steps)


def augment(spells: Spells, hazard: np.ndarray, followed: np.ndarray) -> Censored:
    """From each row's own [Y, n] hazards and chances of being followed, the augmented indicator.

    Its residual is S(y) Σ [dN(u) − R(u) h(u)] / (S(u) G(u−)) over u ≤ y, here as a recursion
    that never divides by S.
    """
    below, size = np.empty(hazard.shape, np.float32), spells.stop.size
    alive, residual, least = np.ones(size), np.zeros(size), np.ones(size)
    for step, (h, chance) in enumerate(zip(hazard, followed, strict=True)):
        at_risk = spells.stop >= step
        martingale = (spells.event & (spells.stop == step)) - at_risk * h
        residual = (1 - h) * residual + martingale / np.maximum(chance, LEAST_FOLLOWED)
        alive *= 1 - h
        below[step] = 1 - alive + residual
        least = np.where(at_risk, chance, least)
    return Censored(below, least)


def to_cdf(hazard: np.ndarray) -> np.ndarray:
    """[..., Y, n] hazards as a CDF, in place."""
    np.subtract(1, hazard, out=hazard)
    np.cumprod(hazard, axis=-2, out=hazard)
    return np.asarray(np.subtract(1, hazard, out=hazard))


def fit_censored(
    key: Key, learners: tuple[Learner, Learner], task: Task, sample: Sample, thresholds: np.ndarray
) -> tuple[np.ndarray, Censored]:
    """The event's CDF and the augmented indicator, from learners of the event and of the loss."""
    events = event_spells(sample, thresholds)
    losses, treated = _loss_spells(events, sample), events.arm == 1
    followed = np.ones((thresholds.size, 1), np.float32)
    if losses.event.any():
        loss_task = task.among(sample.arms.any(0), "censoring hazard")
        lost = learners[1].hazard(random.fold_in(key, 1), loss_task, losses)
        followed = 1 - to_cdf(np.where(treated, lost[1], lost[0]))
        del lost
    hazard = learners[0].hazard(key, task.among(sample.arms.any(0), "event hazard"), events)
    censored = augment(events, np.where(treated, hazard[1], hazard[0]), followed)
    return to_cdf(hazard), censored
