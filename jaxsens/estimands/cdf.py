"""Each arm's CDF."""

import jax

from ..inference import intervals as effects
from ..inference.study import Study
from ..results.tables import Envelopes
from .frames import interval_frame
from .question import BANDS, Question, from_curves, start


def cdf(study: Study, question: Question) -> Envelopes:
    with jax.enable_x64(True):
        _, query, _ = asked = start(study, question, 0.5, BANDS[:2])
        interval = from_curves(effects.cdf, study, question, asked)[0]
        frame = interval_frame({"arm": [0, 1], "threshold": study.thresholds}, query, interval)
    title = question.title(f"Bounds on each arm's CDF of {study.outcome}")
    return Envelopes(frame, title, study.outcome, tuple(question.cautions()))
