"""The mean effect."""

import jax

from ..inference import intervals as effects
from ..inference.study import Study
from ..results.tables import Effects
from .frames import interval_frame
from .question import BANDS, Question, answer, start


def ate(study: Study, question: Question) -> Effects:
    with jax.enable_x64(True):
        _, query, _ = asked = start(study, question, 0.5, BANDS[:1])
        frame = interval_frame({}, query, answer(effects.ate, study, question, asked))
    title = question.title(
        f"Bounds on the mean effect of {study.treatment} on {study.outcome}", False
    )
    return Effects(frame, title, study.outcome, tuple(question.cautions()))
