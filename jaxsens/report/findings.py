"""One whole analysis: its results, as tables and as JSON."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..checks import differences
from ..checks.reliability import verdict
from ..engine.study import Study
from ..results.diagnostics import Diagnostics
from ..results.frontier import Frontier
from ..results.tables import (
    Arms,
    Calibration,
    Effects,
    Envelopes,
    Quantiles,
    Result,
    Shift,
    Survival,
)
from .content import participants
from .content.effects import Overview
from .content.reading import read
from .content.record import Record

# The results that are printed, in order; each is a field of `Findings`.
PRINTED = (
    "qte",
    "ate",
    "means",
    "risk",
    "survival",
    "quantiles",
    "frontier",
    "shift",
    "calibration",
)
DETAILS = ("balance", "overlap", "cdf_calibration", "regularity", "stages", "columns", "left_out")
_NOT_IN_JSON = ("frontier", "frontier_curves", "cdf", "curves", *DETAILS[:4])


@dataclass(frozen=True)
class Subgroups:
    """One effect in the whole population and in each subgroup, by name."""

    results: dict[str, Effects]
    skipped: tuple[str, ...]

    @property
    def whole(self) -> Effects:
        return self.results["all"]

    def to_frame(self) -> pd.DataFrame:
        parts = [
            r.to_frame().assign(group=name, reliable=r.reliable) for name, r in self.results.items()
        ]
        frame = pd.concat(parts, ignore_index=True)
        return frame[["group", *frame.columns.drop("group")]]

    @property
    def warnings(self) -> list[str]:
        doubtful = [
            (name, r) for name, r in self.results.items() if not r.reliable and self.whole.reliable
        ]
        return [
            *self.skipped,
            *(f"In the subgroup {name}: {r.warnings[0]}" for name, r in doubtful),
        ]


@dataclass(frozen=True)
class Findings:
    """The results of one run; those not asked for are None.

    Attributes:
        curves: the whole survival curves at (1, 1), for the report.
        scope: whether the limits are joint, if other arms are compared too.
    """

    record: Record
    study: Study
    qte: Effects
    diagnostics: Diagnostics | None = None
    ate: Effects | None = None
    means: Arms | None = None
    risk: Effects | None = None
    survival: Survival | None = None
    curves: Survival | None = None
    frontier: Frontier | None = None
    cdf: Envelopes | None = None
    quantiles: Quantiles | None = None
    shift: Shift | None = None
    calibration: Calibration | None = None
    subgroups: Subgroups | None = None
    overview: Overview | None = None
    scope: str = ""

    @property
    def results(self) -> dict[str, Result]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Result)}

    def printed(self) -> dict[str, Result]:
        return {name: self.results[name] for name in PRINTED if name in self.results}

    @property
    def reliable(self) -> bool:
        return all(result.reliable for result in self.results.values())

    @property
    def randomised(self) -> bool:
        """Whether the design fixes the propensity, and so makes Γ 1."""
        return self.study.sample.propensity is not None

    @property
    def reasons(self) -> list[str]:
        """Why any result is not reliable."""
        return list(dict.fromkeys(r for result in self.results.values() for r in result._reasons))

    @property
    def warnings(self) -> list[str]:
        """The reasons first; then notes on the results, on the fit, and on reading the data."""
        results = [r for name, r in self.results.items() if name != "diagnostics"]
        sources = *results, self.subgroups, self.diagnostics
        notes = [note for source in sources if source is not None for note in source.warnings]
        ranked = dict.fromkeys([*self.reasons, *notes, *verdict(self.study).notes])
        last = dict.fromkeys(self.study.notes)
        return [*(note for note in ranked if note not in last), *last]

    @property
    def leading(self) -> pd.Series:
        """Which rows of the table of effects are the frontier's, or else the first effect's."""
        assert self.overview is not None
        frame = self.overview.frame
        return frame.leads if frame.leads.any() else frame.effect == frame.effect.iloc[0]

    @property
    def central_tau(self) -> float:
        """The quantile level asked for that is nearest the median."""
        return min(self.qte.to_frame().tau, key=lambda tau: abs(tau - 0.5))

    @property
    def differences(self) -> list[str]:
        """How the target differs from the study."""
        return differences.describe(self.study)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every frame, by the name of its file."""
        return self._tables

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: result.to_frame() for name, result in self.results.items()}
        if self.overview is not None:
            tables["effects"] = self.overview.frame.drop(columns="leads")
        tables["arms"] = participants.arms(self.study, self.record.settings.get("risk_at"))
        tables["rows"] = participants.rows(self.study)
        if self.frontier is not None:
            tables.update(
                breakdown=self.frontier.breakdown(), frontier_curves=self.frontier.curves()
            )
        if self.subgroups is not None:
            tables["subgroups"] = self.subgroups.to_frame()
        details = {name: getattr(self.diagnostics, name)() for name in DETAILS if self.diagnostics}
        return tables | {
            name: frame
            for name, frame in details.items()
            if name not in ("left_out", "stages") or len(frame)
        }

    def strict_json(self) -> dict[str, Any]:
        """The summary tables as lists of rows, with None for what is unbounded or undefined."""

        def cell(value: Any) -> Any:
            return None if isinstance(value, float) and not math.isfinite(value) else value

        return {
            name: [{k: cell(v) for k, v in row.items()} for row in frame.to_dict("records")]
            for name, frame in self.tables().items()
            if name not in _NOT_IN_JSON
        } | {
            "reliable": self.reliable,
            "unreliable": [name for name, result in self.results.items() if not result.reliable],
            "sharp": all(result.sharp for result in self.results.values()),
            "warnings": self.warnings,
            "differences": self.differences,
            "reading": self.reading(),
            "run": self.record.json(self.study),
        }

    def reading(self) -> list[str]:
        """The finding, a sentence or two at a time."""
        return read(self) + [self.scope] * bool(self.scope)


def contrasts_json(contrasts: list[Findings], joint: bool) -> dict[str, Any]:
    """For several arms against one control."""
    named = [
        dict(zip(("control", "treated"), f.study.labels.arms, strict=True)) | f.strict_json()
        for f in contrasts
    ]
    return {
        "contrasts": named,
        "joint": bool(joint),
        "reliable": all(f.reliable for f in contrasts),
    }
