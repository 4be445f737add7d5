"""What the results say, in plain words. An unreliable one is never said to show anything."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...engine.frontiers.breakdown import FURTHEST
from ...estimands.question import among, effect_of
from ...results.text import effect_name, number, quantile_name
from .effects import extreme_pairs

if TYPE_CHECKING:
    from ..findings import Findings


def span(low: float, high: float) -> str:
    if math.isinf(low) != math.isinf(high):
        return f"{number(low)} or more" if math.isinf(high) else f"{number(high)} or less"
    if math.isinf(low):
        return "unbounded"
    return number(low) if low == high else f"{number(low)} to {number(high)}"


def lower_limit(value: float) -> str:
    """Rounding down keeps it true."""
    return f"{math.floor(100 * value) / 100:.2f}"


def _effect(row: Any, subject: str, level: str, null: float, reliable: bool) -> str:
    limits = f"The {level} limits, {span(row.ci_lower, row.ci_upper)}, "
    verb = "do not rule" if row.ci_lower <= null <= row.ci_upper else "rule"
    noun = "a ratio" if " ratio " in subject else "an effect"
    limits += f"{verb} out {noun} of {null:g}." if reliable else "cannot be trusted."
    size = f"lies between {number(row.lower)} and {number(row.upper)}"
    if math.isinf(row.lower) or math.isinf(row.upper):
        size = f"is {span(row.lower, row.upper)}"
    elif row.lower == row.upper:
        size = f"is estimated at {number(row.lower)}"
    if row.gamma == row.lam == 1:
        return (
            f"With no hidden confounding and no outcome shift (Γ = Λ = 1), {subject} {size}. "
            f"{limits}"
        )
    allowed = [f"confounding up to Γ = {row.gamma:g}"] * bool(row.gamma > 1)
    allowed += [f"outcome shift up to Λ = {row.lam:g}"] * bool(row.lam > 1)
    return f"Allowing {' and '.join(allowed)}, {subject} {size}. {limits}"


def _effects(frame: pd.DataFrame, *about: Any) -> list[str]:
    """At the weakest and the strongest pair."""
    return [_effect(row, *about) for row in extreme_pairs(frame).itertuples()]


def breakdown(result: Any, level: str, randomised: bool) -> list[str]:
    rows, null = result.breakdown().head(3).set_index("along"), result._null
    tip = rows.loc["product"]
    effect = effect_name(result._effect, result._outcome, tip.tau)
    if tip.estimate == 1:
        return [
            f"With no bias at all, the {effect} may be {null:g}, so there is no conclusion to "
            "break."
        ]
    confounding, shift = (
        f"needs more than {FURTHEST:g}" if math.isnan(at) else f"needs {symbol} = {at:.2f}"
        for symbol, at in (("Γ", rows.estimate["gamma"]), ("Λ", rows.estimate["lam"]))
    )
    if math.isnan(tip.estimate):
        found = f"No bias up to ΓΛ = {FURTHEST:g} brings the bounds on the {effect} to {null:g}."
    elif randomised:
        found = (
            f"Outcome shift {shift} to bring the bounds on the {effect} to {null:g}. Γ is 1 by "
            "design, since the study is randomised."
        )
    else:
        found = (
            f"To bring the bounds on the {effect} to {null:g}, confounding alone {confounding}, "
            f"and outcome shift alone {shift}. The breakdown point with the least ΓΛ is Γ = "
            f"{tip.gamma:.2f}, Λ = "
            f"{tip.lam:.2f}."
        )
    if not result.sharp:
        found += " The bounds are not sharp, so it may take more than that."
    name, limit = ("Λ", rows.ci_lower["lam"]) if randomised else ("ΓΛ", tip.ci_lower)
    unsafe = f"no amount of bias can be called safe for the {effect}"
    if not result.reliable:
        return [found, f"Since the limits cannot be trusted, {unsafe}."]
    sure = f"the conclusion on the {effect} holds while {name} is below {lower_limit(limit)}"
    return [
        found,
        f"Allowing for sampling error, at {level} confidence {sure if limit >= 1.01 else unsafe}.",
    ]


def _benchmark(table: pd.DataFrame, randomised: bool) -> str:
    top = table.loc[(table.gamma * table.lam).idxmax()]
    needed = f"Γ = {top.gamma:.2f} and " * (not randomised) + f"Λ = {top.lam:.2f}"
    return (
        f"For scale: leaving out {top.covariate}, the strongest of the covariates checked, would "
        f"have needed {needed}."
    )


def _shift(result: Any, level: str) -> str:
    row = result.to_frame().iloc[0]
    least = (
        f"Λ of at least {row.estimate:.2f}" if row.estimate == row.estimate else "more than any Λ"
    )
    limit = (
        f"its lower {level} limit is {row.ci_lower:.2f}"
        if result.reliable
        else "its limit cannot be trusted"
    )
    return f"At Γ = {row.gamma:g}, the target's own untreated outcomes call for {least}; {limit}."


def read(findings: "Findings") -> list[str]:
    """The finding, a sentence or two at a time."""
    study, level, randomised = findings.study, findings.record.level, findings.randomised
    results: dict[str, Any] = findings.results
    treatment, outcome, whom = effect_of(study), study.labels.measure, among(study)
    settings, tau, overview = findings.record.settings, findings.central_tau, findings.overview
    of_risk = "frontier" in results and results["frontier"]._effect.endswith(
        ("difference", "ratio")
    )
    null = 0 if settings.get("frontier_tau") == "risk" else settings["null"]
    lines = ["These results are not reliable. The warnings say why, and what to do next."] * (
        not results["qte"].reliable
    )
    if "risk" in results:
        risk = results["risk"]
        subject = f"the {risk._effect} of {risk._outcome}, for {treatment}{whom},"
        own = results["frontier"]._null if of_risk else risk._no_effect
        lines += _effects(risk.to_frame(), subject, level, own, risk.reliable)
    if "ate" in results:
        mean = (
            f"mean of {outcome}"
            if study.horizon is None
            else f"restricted mean of {results['ate']._outcome}"
        )
        subject = f"the effect of {treatment} on the {mean}{whom}"
        lines += _effects(results["ate"].to_frame(), subject, level, null, results["ate"].reliable)
    frame = results["qte"].to_frame()
    frame = frame[frame.tau == tau]
    # A quantile that follow-up does not reach has nothing to add.
    if study.horizon is None or not frame[["lower", "upper"]].abs().eq(math.inf).any(axis=None):
        subject = f"the effect of {treatment} on the {quantile_name(tau)} of {outcome}{whom}"
        lines += _effects(frame, subject, level, null, results["qte"].reliable)
    for found in (overview and overview.risk_frontier, findings.frontier):
        lines += breakdown(found, level, randomised) if found else []
    if "shift" in results:
        lines.append(_shift(results["shift"], level))
    if "calibration" in results:
        lines.append(_benchmark(results["calibration"]._titled(), randomised))
    return lines
