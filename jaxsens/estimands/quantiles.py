"""Quantile effects, and each arm's quantiles."""

import warnings
from typing import Any

import numpy as np

from ..engine.limits import studentized, uniform, wald
from ..engine.process.curves import Estimate, estimate
from ..engine.process.inversion import first_reaching
from ..engine.process.quantile_noise import window
from ..engine.process.rows import Process
from ..engine.study import Study
from ..errors import AnalysisWarning, check_choice
from ..results.tables import Effects, Quantiles
from .frames import interval_frame, nested, pairs_last, tidy, unbounded
from .question import BANDS, Question, effect_of


def near_atoms(study: Study, process: Process, fitted: Estimate) -> list[str]:
    """Why limits that rest on a density cannot be trusted, if a quantile is near an atom."""
    step, cuts = window(process, fitted.taus), np.append(study.thresholds, np.inf)
    low, high = (cuts[first_reaching(fitted.ordered, fitted.taus + s)] for s in (-step, step))
    near = [atom for atom in study.atoms()[0] if ((low <= atom) & (atom <= high)).any()]
    if not near:
        return []
    note = (
        f"A quantile lies near the atom at {study.labels.outcome} = {near[0]:g}, where intervals "
        "that rest on a density undercover. Use band='studentized'."
    )
    warnings.warn(note, AnalysisWarning, stacklevel=5)
    return [note]


def qte(study: Study, question: Question, taus: Any) -> Effects:
    draws, process, query = question.start(study, taus)
    fitted, doubts = estimate(process, query), []
    if question.band == "studentized":
        interval = studentized.effects(draws, process, fitted, query.alpha, question.joint)
    elif question.band == "uniform":
        width = uniform.half_width(draws, process, fitted, query, question.joint)
        interval = uniform.effects(process, fitted, width)
    else:
        interval = wald.effects(draws, process, fitted, query.alpha, question.joint)
        doubts = near_atoms(study, process, fitted)
    frame = interval_frame({"tau": query.taus}, query, pairs_last(interval))
    subject = f"Bounds on quantile effects of {effect_of(study)} on {study.labels.outcome}"
    return Effects(
        frame, *question.heading(study, subject, *unbounded(study, frame), doubts=doubts)
    )


def quantiles(study: Study, question: Question, taus: Any) -> Quantiles:
    check_choice("band", question.band, BANDS[:2])
    draws, process, query = question.start(study, taus)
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
    subject = f"Bounds on each arm's quantiles of {study.labels.outcome}"
    return Quantiles(frame, *question.heading(study, subject, *unbounded(study, frame)))
