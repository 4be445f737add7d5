"""The one table that answers the question: each effect, its limits, and what breaks it."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...engine.study import Study
from ...estimands import frontier, risk
from ...estimands.frontier import Conclusion
from ...estimands.question import Question
from ...results.frontier import Frontier
from ...results.tables import Effects
from ...results.text import effect_name

if TYPE_CHECKING:
    from ..analysis import Analysis

_KINDS = {"risk": "risk", "ate": "ate", "qte": "quantile"}


@dataclass(frozen=True)
class Overview:
    """The effects together.

    Attributes:
        frame: each at the weakest and the strongest pair; the one that `leads` is the figure's.
        risk_frontier: for a binary outcome, whose median says little.
    """

    frame: pd.DataFrame
    risk_frontier: Frontier | None


def is_binary(study: Study) -> bool:
    outcomes = study.sample.outcome[study.sample.arms.any(0)]
    low, high = outcomes.min(), outcomes.max()
    return bool(study.horizon is None and low < high and np.isin(outcomes, (low, high)).all())


def extreme_pairs(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows at the weakest (Γ, Λ), then those at the strongest."""
    ends = dict.fromkeys(
        [(frame.gamma.min(), frame.lam.min()), (frame.gamma.max(), frame.lam.max())]
    )
    return pd.concat([frame[(frame.gamma == g) & (frame.lam == k)] for g, k in ends])


def _by_multipliers(question: Question) -> Question:
    """Refits for each further effect would multiply a run's time, so those get no limits."""
    if question.method == "multiplier":
        return question
    return replace(question, method="multiplier", draws=None, subsample_size=None)


def _breakdowns(found: Frontier, limited: bool) -> dict[Any, dict[str, float]]:
    """By τ, or by None. Infinity means that no bias within the search breaks it."""
    values: dict[Any, dict[str, float]] = {}
    for row in found.breakdown().query("along != 'product'").itertuples():
        own, name = values.setdefault(None if math.isnan(row.tau) else row.tau, {}), row.along
        own[f"breakdown_{name}"] = math.inf if math.isnan(row.estimate) else row.estimate
        own[f"breakdown_{name}_limit"] = row.ci_lower if limited and found.reliable else math.nan
    return values


def _e_values(study: Study, analysis: "Analysis", found: Effects) -> dict[str, float]:
    asked = replace(analysis.question, gamma=1, lam=1, joint=False)
    ratio = risk.risk(study, _by_multipliers(asked), analysis.wishes.risk_at, "ratio")
    row = ratio.to_frame().iloc[0]
    nearest = np.clip(1, row.ci_lower, row.ci_upper)
    limited = asked.method == "multiplier" and found.reliable
    return {
        "e_value": float(risk.e_value(row.lower)),
        "e_value_limit": float(risk.e_value(nearest)) if limited else math.nan,
    }


def _shown(study: Study, name: str, result: Effects) -> pd.DataFrame:
    frame = extreme_pairs(result.to_frame())
    if name != "qte":
        return frame.assign(tau=math.nan)
    # A quantile that follow-up does not reach has nothing to add.
    weakest = frame.groupby("tau")[["lower", "upper"]].transform("first")
    reached = np.isfinite(weakest).all(axis=1) | (study.horizon is None)
    return frame[reached].sort_values("tau", kind="stable")


def overview(study: Study, analysis: "Analysis", found: dict[str, Any]) -> Overview:
    main, wishes, asked = analysis.conclusion, analysis.wishes, analysis.question
    of_risk = is_binary(study) and wishes.frontier_tau is None
    rows, risk_frontier = [], None
    for name, kind in _KINDS.items():
        if name not in found or (name == "qte" and of_risk):
            continue
        result, frame, values = found[name], _shown(study, name, found[name]), {}
        own: dict[str, Any] = {"null": 0 if "risk" in (kind, main.kind) else main.null}
        if name == "risk":
            own |= {"at": wishes.risk_at, "scale": wishes.risk or "difference"}
        if wishes.frontier and kind == main.kind:
            values = _breakdowns(found["frontier"], True)
        taus = [None if math.isnan(tau) else tau for tau in frame.tau]
        lacking = [tau for tau in dict.fromkeys(taus) if tau not in values]
        if wishes.frontier and lacking:
            # Breakdown values need no grid.
            drawn = of_risk and name == "risk" and analysis.written
            own |= {"gamma": main.gamma, "lam": main.lam} if drawn else {"gamma": 1, "lam": 1}
            conclusion = Conclusion(tau=lacking if name == "qte" else kind, **own)
            question = analysis.about(conclusion)
            question = question if drawn else _by_multipliers(question)
            further = frontier.frontier(study, question, conclusion)
            values |= _breakdowns(further, question.method == asked.method)
            risk_frontier = further if drawn else risk_frontier
        null = main.null if kind == main.kind else own["null"] or result._no_effect
        e_values = _e_values(study, analysis, result) if name == "risk" else {}
        for tau, row in zip(taus, frame.to_dict("records"), strict=True):
            effect = effect_name(result._effect, result._outcome, row["tau"])
            leads = kind == ("risk" if of_risk else main.kind)
            leads &= tau is None or tau == np.ravel(main.taus)[0]
            head = {"effect": effect, "tau": row["tau"], "null": float(null)}
            tail = {"reliable": result.reliable, "leads": leads}
            rows.append(head | row | values.get(tau, {}) | e_values | tail)
    frame = pd.DataFrame(rows)
    last = ["reliable", "leads"]
    return Overview(frame[[*frame.columns.drop(last), *last]], risk_frontier)
