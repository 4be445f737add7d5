"""Where a conclusion breaks: first its roots, then the grid around them, then their limits."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.frontiers import confidence_sets
from ..engine.frontiers.breakdown import FURTHEST, LinearProbe, QuantileProbe, Roots, search
from ..engine.frontiers.confidence_sets import Margins
from ..engine.frontiers.screening import estimate_near
from ..engine.limits.contrasts import SCALES, Contrast
from ..engine.process import functionals
from ..engine.process.curves import Query, estimate
from ..engine.study import Study
from ..errors import InputError, check_choice, check_number, check_sensitivity
from ..results.frontier import Frontier
from .breakdown import GRID_STEPS, breakdown_frame, default_axis, root_pairs
from .mean import unseen_tails
from .quantiles import near_atoms
from .question import BANDS, FRONTIER_DRAWS, Asked, Question
from .regions import region_frames
from .risk import NAMES, risk_contrast


@dataclass(frozen=True, kw_only=True)
class Conclusion:
    """What a frontier is of; the fields are arguments of `Fit.frontier`."""

    tau: Any = 0.5
    gamma: Any = None
    lam: Any = None
    null: float = 0
    at: float | None = None
    scale: str = "difference"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)
        if isinstance(self.tau, str):
            check_choice(
                "A frontier's tau, unless it is a quantile level,", self.tau, ("ate", "risk")
            )
        if self.kind != "risk" and (self.at is not None or self.scale != "difference"):
            raise InputError("at and scale describe a risk. Ask for frontier('risk', ...).")
        null, ratio = check_number("null", self.null), self.scale != "difference"
        if ratio and null < 0:
            raise InputError(f"null must be positive for a ratio; got {null:g}.")
        object.__setattr__(self, "null", null or float(ratio))
        for field, name in (("gamma", "gamma (Γ)"), ("lam", "lam (lambda, Λ)")):
            if getattr(self, field) is not None:
                object.__setattr__(
                    self, field, np.union1d(check_sensitivity(name, getattr(self, field)), 1)
                )

    @property
    def kind(self) -> str:
        return self.tau if isinstance(self.tau, str) else "quantile"

    @property
    def taus(self) -> Any:
        return self.tau if self.kind == "quantile" else 0.5

    def sized(self, question: Question) -> Question:
        """The question on a grid of the final size, so that limits can be checked early."""
        check_choice("band", question.band, BANDS[: 2 if self.kind == "quantile" else 1])
        gamma, lam = (
            np.ones(GRID_STEPS) if axis is None else axis for axis in (self.gamma, self.lam)
        )
        return replace(question, gamma=gamma, lam=lam, joint=False)

    def on_grid(self, asked: Asked, roots: list[Roots]) -> Query:
        gammas, lams = (
            default_axis(asked.process, roots, k) if axis is None else axis
            for k, axis in enumerate((self.gamma, self.lam))
        )
        return asked.query._replace(gammas=gammas, lams=lams)


class _Found(NamedTuple):
    """κ on the grid, and for each τ the breakdown values with their confidence limits."""

    query: Query
    margins: Margins
    roots: list[Roots]
    limits: list[Roots]
    doubts: list[str]


def _of_quantiles(study: Study, asked: Asked, conclusion: Conclusion, band: str) -> _Found:
    draws, process, query = asked
    about = query.null, query.alpha
    roots = [search(QuantileProbe(process, tau, *about)) for tau in query.taus]
    query, doubts = conclusion.on_grid(asked, roots), []
    if band == "studentized":
        fitted = estimate_near(process, query)
        margins = confidence_sets.studentized_margins(
            draws, process, fitted, query, root_pairs(roots)
        )
    else:
        fitted = estimate(process, query)
        margins = confidence_sets.uniform_margins(draws, process, fitted, query, root_pairs(roots))
        doubts = near_atoms(study, process, fitted) if draws.refits is None else []
    limits = []
    for tau, found, alone in zip(query.taus, roots, margins.alone.reshape(-1, 3), strict=True):
        critical, width = (alone, 0.0) if band == "studentized" else (None, alone)
        limits.append(search(QuantileProbe(process, tau, *about, critical, width), found.above))
    return _Found(query, margins, roots, limits, doubts)


def _of_contrast(asked: Asked, conclusion: Conclusion, contrast: Contrast) -> _Found:
    draws, process, query = asked
    roots = [search(LinearProbe(process, contrast, query.null))]
    query = conclusion.on_grid(asked, roots)
    margins = confidence_sets.linear_margins(draws, process, contrast, query, root_pairs(roots))
    limit = search(LinearProbe(process, contrast, query.null, margins.alone), roots[0].above)
    return _Found(query, margins, roots, [limit], unseen_tails(contrast.what))


def frontier(study: Study, question: Question, conclusion: Conclusion) -> Frontier:
    asked = conclusion.sized(question).start(
        study, conclusion.taus, FRONTIER_DRAWS, conclusion.null
    )
    taus = asked.query.taus if conclusion.kind == "quantile" else np.full(1, np.nan)
    if conclusion.kind == "quantile":
        found, effect = _of_quantiles(study, asked, conclusion, question.band), "quantile effect"
    elif conclusion.kind == "ate":
        found = _of_contrast(asked, conclusion, Contrast(functionals.mean(asked.process)))
        effect = "mean effect" if study.horizon is None else "restricted mean effect"
    else:
        contrast, _ = risk_contrast(study, asked.process, conclusion.at, conclusion.scale)
        found, effect = _of_contrast(asked, conclusion, contrast), NAMES[conclusion.scale]

    frame, curves = region_frames(found.margins, taus, found.query)
    breakdown = breakdown_frame(taus, found.roots, found.limits)
    notes = [
        f"Along at least one direction, no bias up to {FURTHEST:g} breaks the conclusion, so that "
        "breakdown value is not given."
    ] * bool(breakdown.estimate.isna().any())
    subject = f"Least bias at which the interval hull of the {effect} holds {conclusion.null:g}"
    heading = replace(question, joint=False).heading(
        study, subject, *notes, doubts=found.doubts, band=conclusion.kind == "quantile"
    )
    return Frontier(frame, *heading, breakdown, curves, effect, conclusion.null)
