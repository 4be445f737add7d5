"""Risk differences, risk ratios and odds ratios."""

from typing import Any

import numpy as np

from ..data.sample import Sample
from ..engine.limits import contrasts
from ..engine.limits.contrasts import SCALES, Contrast
from ..engine.process import functionals
from ..engine.process.rows import Process
from ..engine.study import Study
from ..errors import InputError, check_choice, check_number
from ..results.tables import Effects
from .frames import interval_frame
from .question import Question, effect_of
from .survival import check_times

NAMES = {"difference": "risk difference", "ratio": "risk ratio", "odds": "odds ratio"}


def binary_values(sample: Sample, support: np.ndarray, name: Any) -> np.ndarray:
    values = np.unique(sample.outcome[sample.arms.any(0)])
    if values.size == 1 and np.isfinite(support).all():
        return support
    if values.size != 2:
        raise InputError(
            f"Outcome {name!r} has {values.size} values, so a risk needs at= (--risk-at): it is "
            "then the chance of an outcome at or below that."
        )
    return values


def risk_contrast(study: Study, process: Process, at: Any, scale: str) -> tuple[Contrast, str]:
    """The contrast, and the event in words."""
    check_choice("scale", scale, SCALES)
    name, at = study.labels.outcome, study.horizon if at is None else check_number("at", at)
    if at is not None:
        check_times(study.horizon, "at", at)
        event = f"{name} ≤ {at:g}" if study.horizon is None else f"the event by {name} = {at:g}"
        return Contrast(functionals.risk(process, at), scale), event
    values = binary_values(study.sample, study.support, name)
    event = name if study.labels.indicator else f"{name} = {values[1]:g}"
    return Contrast(functionals.risk(process), scale), event


def risk(study: Study, question: Question, at: Any, scale: str) -> Effects:
    draws, process, query, _ = question.start(study)
    contrast, event = risk_contrast(study, process, at, scale)
    frame = interval_frame(
        {}, query, contrasts.intervals(draws, process, [contrast], query, question.joint)
    )
    subject = f"Bounds on the {NAMES[scale]} of {event}, for {effect_of(study)}"
    notes = ["An arm's risk may be 0 or 1, so a limit is unbounded. Use scale='difference'."]
    unbounded = (
        scale != "difference"
        and not np.isfinite(np.log(frame[["ci_lower", "ci_upper"]].to_numpy())).all()
    )
    heading = question.heading(study, subject, *notes * unbounded, band=False)
    return Effects(frame, *heading._replace(outcome=event), NAMES[scale])
