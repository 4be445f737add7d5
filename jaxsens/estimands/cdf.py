"""Each arm's CDF."""

from ..engine.limits import cdf_band, uniform
from ..engine.limits.nesting import pairs_last
from ..engine.options import BANDS
from ..engine.process.curves import estimate
from ..engine.process.evaluation_points import at_thresholds
from ..engine.study import Study
from ..errors import check_choice
from ..results.tables import Envelopes
from .frames import interval_frame
from .question import Question


def cdf(study: Study, question: Question) -> Envelopes:
    check_choice("band", question.band, BANDS[:2])
    draws, process, query, _ = question.start(study)
    fitted = estimate(process, query)
    if question.band == "studentized":
        evaluation_points = at_thresholds(process)
        width = cdf_band.studentized_width(
            draws, process, query, evaluation_points, fitted.curves, fitted.origin, question.joint
        )
    else:
        width = uniform.half_width(draws, process, fitted, query, question.joint)[:, None]
    interval = pairs_last(cdf_band.envelopes(fitted.curves, fitted.origin, width))
    frame = interval_frame({"arm": [0, 1], "threshold": study.thresholds}, query, interval)
    return Envelopes(
        frame, *question.heading(study, f"Bounds on each arm's CDF of {study.labels.measure}")
    )
