"""Quantile effects, and each arm's quantiles."""

import warnings
from typing import Any

import numpy as np

from ..engine.limits import studentized, uniform
from ..engine.limits.bands import quantile_effects
from ..engine.limits.nesting import nested, pairs_last
from ..engine.options import BANDS
from ..engine.process.curves import estimate
from ..engine.study import Study
from ..errors import AnalysisWarning, check_choice
from ..results.tables import Effects, Quantiles
from .frames import interval_frame, tidy, unbounded
from .question import Question, effect_of


def near_atom(study: Study, atom: float) -> list[str]:
    """Why limits that rest on a density cannot be trusted, unless `atom` is NaN."""
    if np.isnan(atom):
        return []
    note = (
        f"A quantile lies near the atom at {study.labels.outcome} = {atom:g}, where intervals "
        "that rest on a density undercover. Use band='studentized'."
    )
    warnings.warn(note, AnalysisWarning, stacklevel=5)
    return [note]


def qte(study: Study, question: Question, taus: Any) -> Effects:
    asked = question.start(study, taus)
    interval, atom, *_ = quantile_effects(asked)
    frame = interval_frame({"tau": asked.query.taus}, asked.query, interval)
    doubts = near_atom(study, atom)
    subject = f"Bounds on quantile effects of {effect_of(study)} on {study.labels.measure}"
    heading = question.heading(study, subject, *unbounded(study, frame), doubts=doubts)
    return Effects(frame, *heading, "quantile effect", study.labels.measure)


def quantiles(study: Study, question: Question, taus: Any) -> Quantiles:
    check_choice("band", question.band, BANDS[:2])
    draws, process, query, _ = question.start(study, taus)
    fitted = estimate(process, query)
    if question.band == "studentized":
        interval = studentized.arm_quantiles(draws, process, fitted, query.alpha, question.joint)
    else:
        width = uniform.half_width(draws, process, fitted, query, question.joint)
        interval = uniform.arm_quantiles(process, fitted, width)
    # The upper CDF, side 1, gives the lower quantile. All three values of a bound move outward.
    (value, _), (low, high) = pairs_last(interval)
    value, low, high = (
        nested(v.swapaxes(0, 1)[::-1], query).swapaxes(0, 1) for v in (value, low, high)
    )
    axes = {
        "arm": [0, 1],
        "bound": ["lower", "upper"],
        "tau": query.taus,
        "gamma": query.gammas,
        "lam": query.lams,
    }
    frame = tidy(axes, estimate=value, ci_lower=low, ci_upper=high)
    subject = f"Bounds on each arm's quantiles of {study.labels.measure}"
    return Quantiles(frame, *question.heading(study, subject, *unbounded(study, frame)))
