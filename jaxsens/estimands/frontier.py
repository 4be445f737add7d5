"""Where a conclusion breaks: first its roots, then the grid around them, then their limits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.frontiers.breakdown import FURTHEST, Roots
from ..engine.frontiers.conclusions import OfContrast, OfQuantiles, root_pairs
from ..engine.limits.contrasts import SCALES, Contrast
from ..engine.options import BANDS, FRONTIER_DRAWS, Asked
from ..engine.process import functionals
from ..engine.process.curves import Query
from ..engine.study import Study
from ..errors import InputError, check_choice, check_number, check_sensitivity
from ..results.frontier import Frontier
from .breakdown import GRID_STEPS, breakdown_frame, default_axis
from .mean import unseen_tails
from .quantiles import near_atom
from .question import InStrips, Question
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
        in_strips = question.band == "studentized" and question.relaxation == "nested"
        settings: dict[str, Any] = vars(question) | {"gamma": gamma, "lam": lam, "joint": False}
        return (InStrips if in_strips else Question)(**settings)

    def on_grid(self, asked: Asked, roots: list[Roots]) -> Query:
        gammas, lams = (
            default_axis(asked.process, roots, k) if axis is None else axis
            for k, axis in enumerate((self.gamma, self.lam))
        )
        return asked.query._replace(gammas=gammas, lams=lams)


def frontier(study: Study, question: Question, conclusion: Conclusion) -> Frontier:
    asked = conclusion.sized(question).start(
        study, conclusion.taus, FRONTIER_DRAWS, conclusion.null
    )
    taus = asked.query.taus if conclusion.kind == "quantile" else np.full(1, np.nan)
    steps: OfQuantiles | OfContrast
    outcome = study.labels.outcome_title
    if conclusion.kind == "quantile":
        steps, effect, doubts = OfQuantiles(asked), "quantile effect", []
    elif conclusion.kind == "ate":
        what = functionals.mean(asked.process)
        steps, doubts = OfContrast(asked, Contrast(what)), unseen_tails(what)
        effect = "mean effect" if study.horizon is None else "restricted mean effect"
    else:
        contrast, outcome = risk_contrast(study, asked.process, conclusion.at, conclusion.scale)
        steps, effect, doubts = OfContrast(asked, contrast), NAMES[conclusion.scale], []

    roots = steps.roots()
    query = conclusion.on_grid(asked, roots)
    margins, atom = steps.margins(query, root_pairs(roots))
    frame, curves = region_frames(margins, taus, query)
    breakdown = breakdown_frame(taus, roots, steps.limits(roots, margins))
    doubts += near_atom(study, atom)
    notes = [
        f"Along at least one direction, no bias up to {FURTHEST:g} breaks the conclusion, so that "
        "breakdown value is not given."
    ] * bool(breakdown.estimate.isna().any())
    subject = f"Least bias at which the interval hull of the {effect} holds {conclusion.null:g}"
    heading = replace(question, joint=False, gamma=FURTHEST).heading(
        study, subject, *notes, doubts=doubts, band=conclusion.kind == "quantile"
    )
    return Frontier(frame, *heading, breakdown, curves, effect, outcome, conclusion.null)
