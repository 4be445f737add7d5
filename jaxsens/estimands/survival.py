"""Each arm's survival curve."""

from typing import Any

import numpy as np

from ..engine.limits import cdf_band
from ..engine.limits.nesting import pairs_last
from ..engine.study import Study
from ..errors import InputError, check_numbers
from ..results.tables import Survival
from ..runtime import limits
from .frames import interval_frame, tidy
from .question import Question


def check_times(horizon: float | None, name: str, times: Any) -> np.ndarray:
    values = check_numbers(name, times)
    if horizon is not None and not 0 <= values.min() <= values.max() <= horizon:
        raise InputError(
            f"{name} must lie between 0 and the horizon, {horizon:g}; got "
            f"{values.max() if values.min() >= 0 else values.min():g}. For later times, fit with a "
            "later horizon=."
        )
    return values


def _at_risk(study: Study, last: float) -> Any:
    """The study's numbers at risk at a few round times."""
    sample, rough = study.sample, max(last, 1e-12) / 6
    unit = 10 ** np.floor(np.log10(rough))
    step = unit * min(k for k in (1, 2, 2.5, 5, 10) if k * unit >= rough)
    times = np.arange(0, last * (1 + 1e-9), step)
    people = sample.arms * sample.people * sample.in_subgroup
    counts = [[own @ (sample.outcome >= time) for time in times] for own in people]
    return tidy({"arm": [0, 1], "time": times}).assign(at_risk=np.ravel(counts).round().astype(int))


def survival(study: Study, question: Question, times: Any) -> Survival:
    draws, process, query, _ = question.start(study)
    if times is None:
        times = np.union1d(study.thresholds, [0] * (study.horizon is not None))
    times = np.unique(check_times(study.horizon, "times", times))
    limits.check_size("The number of times", times.size, limits.MAX_THRESHOLDS + 1, "Use fewer.")
    question.query(0.5, times.size)
    alive = pairs_last(cdf_band.survival(draws, process, query, times, question.joint))
    frame = interval_frame({"arm": [0, 1], "time": times}, query, alive)
    curve = "survival" if study.sample.competing is None else "share without the event"
    heading = question.heading(study, f"Bounds on each arm's {curve} over {study.labels.measure}")
    return Survival(frame, *heading, _at_risk(study, times[-1]), study.sample.competing is not None)
