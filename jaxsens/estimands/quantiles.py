"""Quantile effects, and each arm's quantiles."""

from typing import Any

import jax

from ..inference import intervals as effects
from ..inference.study import Study
from ..results.tables import Effects, Quantiles
from .frames import interval_frame, near_atoms, tidy, unbounded
from .question import BANDS, Question, from_curves, start


def qte(study: Study, question: Question, taus: Any) -> Effects:
    with jax.enable_x64(True):
        _, query, options = asked = start(study, question, taus, BANDS)
        interval, process, fitted = from_curves(effects.qte, study, question, asked)
        frame = interval_frame({"tau": query.taus}, query, interval)
        notes = near_atoms(study, process, fitted, query) if options.band == "wald" else []
    title = question.title(f"Bounds on quantile effects of {study.treatment} on {study.outcome}")
    return Effects(frame, title, study.outcome, (*notes, *question.cautions(), *unbounded(frame)))


def quantiles(study: Study, question: Question, taus: Any) -> Quantiles:
    with jax.enable_x64(True):
        _, query, _ = asked = start(study, question, taus, BANDS[:2])
        interval = jax.device_get(from_curves(effects.arm_quantiles, study, question, asked)[0])
    # The upper CDF, side 1, gives the lower quantile.
    (value, _), (low, high) = (part[:, :, ::-1] for part in interval)
    axes = {
        "arm": [0, 1],
        "bound": ["lower", "upper"],
        "tau": query.taus,
        "gamma": query.gammas,
        "lam": query.lams,
    }
    frame = tidy(axes, estimate=value, ci_lower=low, ci_upper=high)
    title = question.title(f"Bounds on each arm's quantiles of {study.outcome}")
    return Quantiles(frame, title, study.outcome, (*question.cautions(), *unbounded(frame)))
