"""One whole analysis: its results, as tables and as JSON."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..api.fit import Fit
from ..checks import differences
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
from .reading import read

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
        settings: every option, of which the reading uses the names, `alpha` and `null`.
        curves: the whole survival curves at (1, 1), for the report.
        scope: whether the limits are joint, if other arms are compared too.
    """

    settings: dict[str, Any]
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
    scope: str = ""

    @property
    def results(self) -> dict[str, Result]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Result)}

    @property
    def reliable(self) -> bool:
        return all(result.reliable for result in self.results.values())

    @property
    def randomised(self) -> bool:
        """Whether the design fixes the propensity, and so makes Γ 1."""
        return self.study.sample.propensity is not None

    @property
    def warnings(self) -> list[str]:
        results = self.diagnostics, *self.results.values(), self.subgroups
        notes = (note for result in results if result is not None for note in result.warnings)
        return list(dict.fromkeys([*Fit(self.study).warnings, *notes]))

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
        tables = {name: result.to_frame() for name, result in self.results.items()}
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
        }

    def reading(self) -> list[str]:
        """The finding, a sentence or two at a time."""
        return read(self.study, self.settings, self.results, self.central_tau) + [
            self.scope
        ] * bool(self.scope)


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
