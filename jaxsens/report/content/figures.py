"""Which figures a report has."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..output.painter import Draw

if TYPE_CHECKING:
    from ..findings import Findings


def _forest(ax: Any, **options: Any) -> Any:
    from ...results.plots.effects import forest

    return forest(ax, **options)


def plots(findings: "Findings") -> dict[str, Draw]:
    """Those whose results are in, by the names of their files. Each can be pickled."""
    checks, qte = findings.diagnostics, findings.qte
    found: dict[str, Draw] = {"qte": partial(qte.plot, x="tau")}
    # One quantile level keeps these two readable.
    frame = qte.to_frame()
    central = replace(qte, _frame=frame[frame.tau == findings.central_tau])
    found |= {
        f"qte_by_{x}": partial(central.plot, x=x)
        for x in ("gamma", "lam")
        if frame[x].nunique() > 1
    }
    marks: dict[str, Any] = {"calibration": findings.calibration, "shift": findings.shift}
    if findings.overview is not None and findings.overview.risk_frontier is not None:
        found["frontier_risk"] = partial(findings.overview.risk_frontier.plot, **marks)
    elif findings.overview is not None and findings.risk is not None and findings.frontier is None:
        found["risk"] = findings.risk.plot
    if findings.frontier is not None:
        for k, tau in enumerate(
            findings.frontier.breakdown().tau.dropna().unique().tolist() or [None]
        ):
            found[f"frontier_{tau:g}" if k else "frontier"] = partial(
                findings.frontier.plot, tau=tau, **marks
            )
    found |= {
        name: result.plot
        for name, result in (("cdf", findings.cdf), ("survival", findings.curves))
        if result
    }
    if findings.subgroups is not None:
        whole, rows = findings.subgroups.whole, findings.subgroups.to_frame()
        rows = rows[(rows.gamma == rows.gamma.max()) & (rows.lam == rows.lam.max())]
        effect = f"{whole._effect} at Γ = {rows.gamma.max():g}, Λ = {rows.lam.max():g}"
        found["forest"] = partial(_forest, frame=rows, effect=effect, null=whole._no_effect)
    if checks is None:
        return found
    kinds = ["overlap"] * (checks.overlap().score.nunique() > 1) + ["propensity", "cdf_calibration"]
    return found | {
        kind: partial(checks.plot, kind=kind)
        for kind in kinds + ["balance"] * (not checks.balance().empty)
    }


def forest_of_arms(parts: list["Findings"]) -> Draw:
    """The leading effect of each arm against the control."""
    frames = []
    for part in parts:
        frame = part.tables()["effects"]
        leads = frame[part.leading]
        pair = leads.gamma.map("Γ = {:g}".format) + leads.lam.map(", Λ = {:g}".format)
        name = part.study.labels.arm_titles[1]
        frames.append(leads.assign(group=name + ", " + pair if len(leads) > 1 else name))
    rows = pd.concat(frames)
    effect = f"{rows.effect.iloc[0]}, against {parts[0].study.labels.arm_titles[0]}"
    return partial(_forest, frame=rows, effect=effect, null=rows.null.iloc[0])
