"""The mean effect and each arm's mean; for censored times, restricted to the horizon."""

import numpy as np

from ..engine.limits import contrasts
from ..engine.limits.contrasts import Contrast
from ..engine.process import functionals
from ..engine.process.functionals import Functional
from ..engine.study import Study
from ..results.tables import Arms, Effects
from .frames import interval_frame
from .question import Question, effect_of


def unseen_tails(what: Functional) -> list[str]:
    note = (
        "The outcome model puts much of the target beyond the outcomes that the study saw, so a "
        "mean's limit on that side rests on support= alone. Ask for quantile effects, or trim()."
    )
    return [note] * bool(np.any(what.unknown))


def restriction(study: Study) -> str:
    """The horizon, or else the units."""
    if study.horizon is None:
        return f" ({study.labels.units})" * bool(study.labels.units)
    return f" up to {study.labels.amount(study.horizon)}"


def ate(study: Study, question: Question) -> Effects:
    draws, process, query, _ = question.start(study)
    what = functionals.mean(process)
    frame = interval_frame(
        {}, query, contrasts.intervals(draws, process, [Contrast(what)], query, question.joint)
    )
    kind = "mean" if study.horizon is None else "restricted mean"
    subject = (
        f"Bounds on the {kind} effect of {effect_of(study)} on "
        f"{study.labels.outcome_title}{restriction(study)}"
    )
    return Effects(
        frame,
        *question.heading(study, subject, doubts=unseen_tails(what), band=False),
        f"{kind} effect",
        study.labels.outcome_title + restriction(study),
    )


def means(study: Study, question: Question) -> Arms:
    draws, process, query, _ = question.start(study)
    what = functionals.mean(process)
    arms = contrasts.each_arm(what)
    frame = interval_frame(
        {"arm": [0, 1]}, query, contrasts.intervals(draws, process, arms, query, question.joint)
    )
    subject = f"Bounds on each arm's mean of {study.labels.outcome_title}{restriction(study)}"
    return Arms(frame, *question.heading(study, subject, doubts=unseen_tails(what), band=False))
