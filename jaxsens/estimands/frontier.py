"""Where a conclusion breaks."""

from typing import Any

import jax
import numpy as np

from ..inference import intervals as effects
from ..inference.study import Study
from ..results.frontier import Frontier
from .frames import near_atoms
from .question import BANDS, Question, answer, from_curves, start
from .regions import frontier_tables


def frontier(study: Study, question: Question, tau: Any, null: Any) -> Frontier:
    of_mean, notes = isinstance(tau, str) and tau == "ate", question.cautions()
    with jax.enable_x64(True):
        bands = BANDS[: 1 if of_mean else 2]
        draws, query, options = asked = start(
            study, question, 0.5 if of_mean else tau, bands, null, 399
        )
        if of_mean:
            margins = answer(effects.ate_margins, study, question, asked)
        else:
            margins, process, fitted = from_curves(effects.qte_margins, study, question, asked)
            if options.band == "uniform" and draws.scheme is None:
                notes += near_atoms(study, process, fitted, query)
    taus = np.full(1, np.nan) if of_mean else query.taus
    frame, breakdown, curves = frontier_tables(
        jax.device_get(margins), taus, query.gammas, query.lams
    )
    if breakdown.estimate.isna().any():
        notes.append(
            "Along at least one direction, nothing on the frontier's grid breaks the conclusion, "
            "so that breakdown value is not given. Extend the grid to find it."
        )
    effect = "mean" if of_mean else "quantile"
    subject = f"Least bias at which the interval hull of the {effect} effect holds {query.null:g}"
    return Frontier(
        frame, question.title(subject, not of_mean), study.outcome, tuple(notes), breakdown, curves
    )
