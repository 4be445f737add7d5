"""The least Λ that agrees with the outcomes of the target's untreated people.

Their own CDF must lie between the control arm's envelopes, carried to their covariates.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.sample import Sample
from ..errors import InputError
from ..inference import evaluate
from ..inference.critical import arm_freedom, critical_values, normal_critical, student
from ..inference.draws import Draws
from ..inference.local import norm, per
from ..inference.points import Points, at_thresholds
from ..inference.process import Process
from ..inference.roots import FURTHEST
from ..inference.study import Study
from ..nuisance.censoring import augment, event_spells
from ..nuisance.hazards import flat_risks, make_spells
from ..results.tables import Shift
from .question import Question

_LEVELS = np.arange(1, 10) / 10  # Further out, a sample's own CDF is mostly noise.
_STEPS = 14


def _reported_only(study: Study) -> Study:
    sample = study.sample
    if sample.reported is None:
        raise InputError(
            "least_shift needs the outcomes of untreated people in the target. Fit with "
            "target_outcome= (--target-outcome), the column that holds them."
        )
    weight = sample.weight * sample.reported
    if not (weight * (1 if sample.member is None else sample.member)).any():
        raise InputError("No one in this part of the target has an untreated outcome. Widen it.")
    weight = np.where(sample.in_source, sample.weight, weight / weight.sum())
    return replace(study, sample=replace(sample, weight=weight)).balanced()


def _own_indicators(sample: Sample, thresholds: np.ndarray, level: np.ndarray) -> np.ndarray:
    """[Y, rows with weight]: 1{Y ≤ y}, or for censored times Kaplan and Meier's version of it."""
    rows = np.flatnonzero(level)
    if sample.event is None:
        return sample.outcome[rows] <= thresholds[:, None]
    alone = sample.take(rows, n_source=rows.size, observed=None, weight=level[rows])
    events, steps = event_spells(alone, thresholds), thresholds.size
    lost = ~events.event & (events.stop < steps - 1)
    losses = make_spells(events.arm, events.stop + lost, lost, alone.weight, steps)
    hazard, loss = (
        s.baseline(flat_risks(s), alone.weight)[0][0, :, None] for s in (events, losses)
    )
    return augment(
        events, np.broadcast_to(hazard, (steps, rows.size)), np.cumprod(1 - loss, 0)
    ).below


class _Comparison:
    """The target's own CDF against the envelopes, at the thresholds nearest its deciles."""

    def __init__(self, process: Process):
        level, design = process.rows.level, process.errors.design
        below = _own_indicators(process.sample, process.grid.thresholds, level)
        own = below @ level[level > 0]
        place = np.unique(
            np.abs(np.where(own < 1 - 1e-9, own, np.inf) - _LEVELS[:, None]).argmin(1)
        )
        errors = np.zeros((level.size, place.size))
        errors[level > 0] = (below[place].T - own[place]) * level[level > 0, None]
        self.process, self.own, self.spots = (
            process,
            own[place],
            at_thresholds(process, place),
        )
        self.errors = design.within_strata(design.sums(errors).T.copy())

    def _points(self, gamma: float, lam: float) -> Points:
        side, spot = np.indices((2, self.own.size)).reshape(2, -1)
        return Points(
            0 * side,
            side,
            np.full(side.size, gamma),
            np.full(side.size, lam),
            self.spots.take(spot),
        )

    def excess(self, gamma: float, lam: float) -> np.ndarray:
        """[side, spot]: how far each envelope is on the wrong side of the CDF."""
        bounds = evaluate.sums(self.process, self._points(gamma, lam)).reshape(2, -1)
        return np.asarray((bounds - self.own) * [[1], [-1]])

    def noise(self, gamma: float, lam: float) -> np.ndarray:
        """The groups' errors in that, [side, spot, groups]."""
        errors = evaluate.influence(self.process, self._points(gamma, lam)).reshape(
            2, self.own.size, -1
        )
        return np.asarray((errors - self.errors) * np.array([1, -1])[:, None, None])


def _least(disagrees: Callable[[float], bool]) -> float:
    """The least Λ with no disagreement; NaN if there is none up to `FURTHEST`."""
    if not disagrees(1.0):
        return 1.0
    if disagrees(FURTHEST):
        return np.nan
    low, high = 0.0, np.log(FURTHEST)
    for _ in range(_STEPS):
        middle = (low + high) / 2
        low, high = (middle, high) if disagrees(np.exp(middle)) else (low, middle)
    return float(np.exp(high))


def _at_gamma(
    draws: Draws, comparison: _Comparison, gamma: float, alpha: float
) -> tuple[float, float]:
    estimate = _least(lambda lam: comparison.excess(gamma, lam).max() > 1e-12)

    def rejected(lam: float) -> bool:
        errors = comparison.noise(gamma, lam)
        se = norm(errors)
        largest = per(draws.multiply(errors), se[..., None]).max((0, 1))
        critical = max(critical_values(largest[None], alpha)[0], normal_critical(alpha))
        freedom = arm_freedom(comparison.process.sizes)[0]
        return bool((comparison.excess(gamma, lam) > student(critical, freedom) * se + 1e-12).any())

    return estimate, float(np.fmin(np.nan_to_num(_least(rejected), nan=FURTHEST), estimate))


def least_shift(study: Study, question: Question) -> Shift:
    study = _reported_only(study)
    draws, process, query = question.start(study)
    comparison = _Comparison(process)
    rows = [(gamma, *_at_gamma(draws, comparison, gamma, query.alpha)) for gamma in query.gammas]
    subject = f"Least Λ that agrees with the target's untreated outcomes of {study.labels.outcome}"
    note = "Sampling error alone lifts the estimate above 1; only ci_lower above 1 shows a shift."
    frame = pd.DataFrame(rows, columns=["gamma", "estimate", "ci_lower"])
    return Shift(
        frame,
        *question.heading(study, subject, *[note] * bool((frame.ci_lower == 1).any()), band=False),
    )
