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
from ..runtime.arrays import namespace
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
    labels, at = study.labels, study.horizon if at is None else check_number("at", at)
    name = labels.outcome_title
    if at is not None:
        check_times(study.horizon, "at", at)
        event = f"{name} ≤ {labels.amount(at)}"
        if study.horizon is not None:
            event = "the event by " + f"{name} = " * (not labels.units) + labels.amount(at)
        return Contrast(functionals.risk(process, at), scale), event
    value = binary_values(study.sample, study.support, labels.outcome)[1]
    event = name if labels.indicator else f"{name} = {labels.title(labels.outcome, f'{value:g}')}"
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
    return Effects(frame, *heading, NAMES[scale], event)


def e_value(ratio: Any) -> Any:
    """VanderWeele and Ding's, for a risk ratio on either side of 1."""
    xp = namespace(ratio)
    with np.errstate(divide="ignore"):
        ratio = xp.maximum(ratio, xp.divide(1, ratio))
    return ratio + xp.sqrt(ratio * (ratio - 1))
