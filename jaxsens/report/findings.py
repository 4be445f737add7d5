"""One whole analysis, and what it says in plain words."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..checks.calibration import Calibration
from ..checks.diagnostics import Diagnostics
from ..results.frontier import Frontier
from ..results.tables import Effects, Envelopes, Quantiles
from ..results.text import number


@dataclass(frozen=True)
class Findings:
    """The results of one run; those not asked for are None.

    Attributes:
        settings: every option, of which the reading uses the names, `alpha` and `null`.
    """

    settings: dict[str, Any]
    fit_warnings: tuple[str, ...]
    qte: Effects
    diagnostics: Diagnostics | None = None
    ate: Effects | None = None
    frontier: Frontier | None = None
    cdf: Envelopes | None = None
    quantiles: Quantiles | None = None
    calibration: Calibration | None = None

    @property
    def warnings(self) -> list[str]:
        results = self.diagnostics, self.qte, self.ate, self.frontier, self.calibration
        notes = (note for result in results if result is not None for note in result.warnings)
        return list(dict.fromkeys([*self.fit_warnings, *notes]))

    @property
    def central_tau(self) -> float:
        """The quantile level asked for that is nearest the median."""
        return min(self.qte.to_frame().tau, key=lambda tau: abs(tau - 0.5))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every frame, by the name of its file."""
        names = ("qte", "ate", "frontier", "cdf", "quantiles", "calibration", "diagnostics")
        tables = {n: getattr(self, n).to_frame() for n in names if getattr(self, n) is not None}
        if self.frontier is not None:
            tables.update(
                breakdown=self.frontier.breakdown(), frontier_curves=self.frontier.curves()
            )
        details = (
            ("balance", "overlap", "cdf_calibration", "regularity") if self.diagnostics else ()
        )
        return tables | {name: getattr(self.diagnostics, name)() for name in details}

    def strict_json(self) -> dict[str, Any]:
        """The summary tables as lists of rows, with None for what is unbounded or undefined."""

        def cell(value: Any) -> Any:
            return None if isinstance(value, float) and not math.isfinite(value) else value

        wanted = ("qte", "ate", "quantiles", "breakdown", "calibration", "diagnostics")
        return {
            name: [{k: cell(v) for k, v in row.items()} for row in frame.to_dict("records")]
            for name, frame in self.tables().items()
            if name in wanted
        } | {"warnings": self.warnings, "reading": self.reading()}

    def reading(self) -> list[str]:
        """The finding, a sentence or two at a time."""
        frame, level = self.qte.to_frame(), f"{100 * (1 - self.settings['alpha']):g}%"
        breakdown = None if self.frontier is None else self.frontier.breakdown()
        rows = frame[frame.tau == self.central_tau]
        strength = rows.gamma * rows.lam
        ends = dict.fromkeys([strength.idxmin(), strength.idxmax()])
        lines = [self._effect(rows.loc[index], level) for index in ends]
        if breakdown is not None:
            lines += self._breakdown(breakdown.head(3).set_index("along"), level)
        if self.calibration is not None:
            table = self.calibration.to_frame()
            top = table.loc[(table.gamma * table.lam).idxmax()]
            lines.append(
                f"For scale: leaving out {top.covariate}, the strongest of the covariates "
                f"checked, would have needed Γ = {top.gamma:.2f} and Λ = {top.lam:.2f}."
            )
        return lines

    def _effect(self, row: Any, level: str) -> str:
        null, treatment, outcome = (self.settings[k] for k in ("null", "treatment", "outcome"))
        subject = f"the effect of {treatment} on the {_quantile(row.tau)} of {outcome}"
        verb = "do not rule" if row.ci_lower <= null <= row.ci_upper else "rule"
        limits = (
            f"The {level} limits, {number(row.ci_lower)} to {number(row.ci_upper)}, {verb} out "
            f"an effect of {null:g}."
        )
        if row.gamma == row.lam == 1:
            return (
                f"With no hidden confounding and no outcome shift (Γ = Λ = 1), {subject} is "
                f"estimated at {number(row.lower)}. {limits}"
            )
        return (
            f"Allowing confounding up to Γ = {row.gamma:g} and outcome shift up to "
            f"Λ = {row.lam:g}, {subject} lies between {number(row.lower)} and "
            f"{number(row.upper)}. {limits}"
        )

    def _breakdown(self, rows: pd.DataFrame, level: str) -> list[str]:
        tip, null = rows.loc["product"], self.settings["null"]
        effect = "mean effect" if math.isnan(tip.tau) else f"effect on the {_quantile(tip.tau)}"
        if tip.estimate == 1:
            return [f"The {effect} is estimated at {null:g}, so there is no conclusion to break."]
        found = f"No (Γ, Λ) on the grid brings the bounds on the {effect} to {null:g}."
        if not math.isnan(tip.estimate):
            confounding, shift = (
                "needs more than the grid holds" if math.isnan(at) else f"needs {symbol} = {at:.2f}"
                for symbol, at in (("Γ", rows.estimate["gamma"]), ("Λ", rows.estimate["lam"]))
            )
            found = (
                f"The conclusion breaks when the bounds on the {effect} reach {null:g}. For that, "
                f"confounding alone {confounding}, and outcome shift alone {shift}. The breakdown "
                f"point with the least ΓΛ is Γ = {tip.gamma:.2f}, Λ = {tip.lam:.2f}."
            )
        sure = f"the conclusion holds on the grid while ΓΛ is below {tip.ci_lower:.2f}"
        if tip.ci_lower == 1:
            sure = "no amount of bias can be called safe"
        return [found, f"Allowing for sampling error, at {level} confidence {sure}."]


def _quantile(tau: float) -> str:
    return "median" if tau == 0.5 else f"{tau:g} quantile"
