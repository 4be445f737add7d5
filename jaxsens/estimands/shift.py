"""The least Λ that agrees with the outcomes of the target's untreated people.

Their own CDF must lie between the control arm's envelopes, carried to their covariates.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..engine.frontiers.breakdown import FURTHEST
from ..engine.limits.critical import arm_freedom, critical_values, normal_critical, student
from ..engine.limits.draws import Draws
from ..engine.limits.score_limits import difference_limit, share_spread
from ..engine.process import evaluate
from ..engine.process.curves import Pairs, origin_curves
from ..engine.process.evaluation_points import Points, at_thresholds
from ..engine.process.quantile_noise import envelope_slope, norm, per, skewness
from ..engine.process.rows import Process
from ..engine.study import Study
from ..engine.weights.populations import effective_size
from ..engine.weights.unseen import chance_followed
from ..errors import InputError
from ..nuisance.censoring import fit_censored
from ..nuisance.crossfit import make_task
from ..nuisance.learners.linear import Linear
from ..nuisance.plans import Unsaved
from ..results.tables import Shift
from ..runtime.arrays import dense_codes, dot
from .question import Question

_LEVELS = np.arange(1, 10) / 10  # Further out, a sample's own CDF is mostly noise.
_STEPS = 14
_WRONG_WAY = np.array([[1], [-1]])  # For each envelope, against the CDF that it should bound.
_LEAST_FOLLOWED = 0.1  # A time that fewer of the target are followed to is not compared.


def _reported_only(study: Study) -> Study:
    sample = study.sample
    if sample.reported is None:
        raise InputError(
            "least_shift needs the outcomes of untreated people in the target. Fit with "
            "target_outcome= (--target-outcome), the column that holds them."
        )
    weight = sample.weight * sample.reported
    if not (weight * sample.in_subgroup).any():
        raise InputError("No one in this part of the target has an untreated outcome. Widen it.")
    weight = np.where(sample.in_source, sample.weight, weight / weight.sum())
    return replace(study, sample=replace(sample, weight=weight)).balanced()


def _own_indicators(study: Study) -> np.ndarray:
    """[Y, n]: 1{Y ≤ y} in the target; if it is censored, augmented by the target's own models."""
    sample, cuts, plan = study.sample, study.thresholds, study.needs_plan("least_shift")
    if sample.event is None:
        return sample.outcome <= cuts[:, None]
    rows = np.flatnonzero(sample.reported & (sample.weight > 0))
    unit = dense_codes(sample.unit[rows])
    alone = sample.take(rows, n_source=rows.size, observed=None, unit=unit, units=(unit.max() + 1,))
    events, losses = (Linear() if isinstance(v, Unsaved) else v for v in (plan.cdf, plan.censoring))
    task = make_task((study.seed, 2), alone, plan)
    below = np.zeros((cuts.size, sample.size), np.float32)
    below[:, rows] = fit_censored((study.seed, 3), (events, losses), task, alone, cuts)[1].below
    return below


class _Comparison:
    """The target's own CDF against the envelopes, at the thresholds nearest their deciles."""

    def __init__(self, study: Study, process: Process):
        sample, cuts, design = process.sample, study.thresholds, process.errors.design
        level, origin = process.rows.level, origin_curves(process)[0]
        below = _own_indicators(study).repeat(sample.size // study.sample.size, 1)
        own, followed = below @ level, chance_followed(sample, level[None], cuts, cuts)[0]
        if followed[0] < _LEAST_FOLLOWED:
            raise InputError(
                f"Hardly anyone in the target is followed to the study's first event, at "
                f"{study.labels.outcome} = {cuts[0]:g}. Check that both use the same units."
            )
        middle = (own + origin) / 2
        middle = np.where((middle < 1 - 1e-9) & (followed >= _LEAST_FOLLOWED), middle, np.inf)
        place = np.unique(np.abs(middle - _LEVELS[:, None]).argmin(1))
        self.process, self.evaluation_points = process, at_thresholds(process, place)
        self.own, self.origin = own[place], origin[place]
        errors = (below[place].T - self.own) * level[:, None]
        self.errors = design.within_strata(design.sums(errors).T)
        own_grain = process.sizes.design_effect / effective_size(level, sample.people)
        self.grain = np.stack([own_grain / followed[place], process.unseen_weight(cuts[place])[0]])

    def _points(self, gamma: float, lam: float) -> Points:
        side, point = np.indices((2, self.own.size)).reshape(2, -1)
        pair = np.full(side.size, gamma), np.full(side.size, lam)
        return Points(0 * side, side, *pair, self.evaluation_points.take(point))

    def _envelopes(self, gamma: float, lam: float) -> np.ndarray:
        return np.asarray(evaluate.sums(self.process, self._points(gamma, lam)).reshape(2, -1))

    def disagrees(self, gamma: float, lam: float) -> bool:
        """Whether an envelope is on the wrong side of the CDF."""
        excess = (self._envelopes(gamma, lam).clip(0, 1) - self.own.clip(0, 1)) * _WRONG_WAY
        return bool(excess.max() > 1e-12)

    def rejects(self, draws: Draws, alpha: float, gamma: float, lam: float) -> bool:
        """Whether it is so beyond the errors of both."""
        process, bounds = self.process, self._envelopes(gamma, lam)
        errors = evaluate.influence(process, self._points(gamma, lam)).reshape(*bounds.shape, -1)
        excess = (errors - self.errors) * _WRONG_WAY[..., None]
        largest = per(draws.multiply(excess), norm(excess)[..., None]).max((0, 1))
        critical = max(critical_values(largest[None], alpha)[0], normal_critical(alpha))

        def both(own: Any, envelope: Any) -> np.ndarray:
            return np.stack(np.broadcast_arrays(own, envelope))

        pair, errors = Pairs(np.array([gamma]), np.array([lam])), both(self.errors, errors)
        slope = envelope_slope(process, bounds.clip(0, 1)[:, None], pair)[0, :, 0]
        se, origin = norm(errors), both(self.own, self.origin)[:, None]
        spread = share_spread(
            both(self.own, bounds), se**2, se * skewness(errors, se), origin, both(1, slope),
            self.grain[:, None],
        )  # fmt: skip
        multiple = student(critical, arm_freedom(process.sizes)[0])
        least = difference_limit(spread, dot(*errors), multiple, -_WRONG_WAY)
        return bool((least * _WRONG_WAY > 1e-12).any())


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
    estimate = _least(partial(comparison.disagrees, gamma))
    limit = _least(partial(comparison.rejects, draws, alpha, gamma))
    return estimate, float(np.fmin(np.nan_to_num(limit, nan=FURTHEST), estimate))


def least_shift(study: Study, question: Question) -> Shift:
    study = _reported_only(study)
    draws, process, query, _ = question.start(study)
    comparison = _Comparison(study, process)
    rows = [(gamma, *_at_gamma(draws, comparison, gamma, query.alpha)) for gamma in query.gammas]
    subject = f"Least Λ that agrees with the target's untreated {study.labels.outcome_title}"
    note = "Sampling error alone lifts the estimate above 1; only ci_lower above 1 shows a shift."
    frame = pd.DataFrame(rows, columns=["gamma", "estimate", "ci_lower"])
    return Shift(
        frame,
        *question.heading(study, subject, *[note] * bool((frame.ci_lower == 1).any()), band=False),
    )
