"""Tables as a reader sees them: the same cells go to the page, LaTeX and Markdown."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...engine.frontiers.breakdown import FURTHEST
from ...results.text import number, printable
from .reading import lower_limit, span

if TYPE_CHECKING:
    from ..findings import Findings

_MOST_ROWS, _FEW_VALUES = 100, 5
_HEADINGS = {
    "tau": "τ",
    "gamma": "Γ",
    "lam": "Λ",
    "ci_lower": "Lower limit",
    "censored_early": "Censored before the horizon",
    "arms_smd": "Arms, before",
    "arms_smd_weighted": "Arms, after",
    "samples_smd": "Samples, before",
    "samples_smd_weighted": "Samples, after",
    "smd": "Standardised difference",
    "held_out_loss": "Held-out loss",
}
_ALONG = {"gamma": "Γ alone", "lam": "Λ alone", "product": "least ΓΛ"}
_METRICS = {
    "source_rows": "Rows in the study",
    "target_rows": "Rows in the target",
    "treated_share": "Share treated",
    "propensity_auc": "Held-out AUC for treatment (0.5: unpredictable)",
    "sampling_auc": "Held-out AUC for telling the samples apart (near 1: no overlap)",
    "propensity_clipped_share": "Share of propensities clipped",
    "density_ratio_clipped_share": "Share of density ratios clipped",
    "effective_size_source": "Effective rows of the study, weighted to the target",
    "effective_size_control": "Effective control rows",
    "effective_size_treated": "Effective treated rows",
    "max_abs_smd_arms": "Largest standardised difference between the arms",
    "max_abs_smd_samples": "Largest standardised difference between the samples",
    "cdf_calibration_error": "Mean calibration error of the outcome model",
    "cdf_error_explained": "Share of the outcome model's held-out error that the covariates "
    "explain",
    "clipping_cost": "Share of the population that clipping leaves to the outcome model",
    "horizon": "Horizon",
    "missing_share_control": "Share of control outcomes missing",
    "missing_share_treated": "Share of treated outcomes missing",
    "competing_share_control": "Share of controls seen to have a competing event",
    "competing_share_treated": "Share of the treated seen to have a competing event",
    "censored_share_control": "Share of controls censored before the horizon",
    "censored_share_treated": "Share of the treated censored before the horizon",
    "largest_atom": "Largest share of outcomes on one value",
    "largest_share_near_switch": "Largest share of the target near a kink of the bounds (above "
    "0.25: try subsampling)",
    "density_ratio_mean": "Mean density ratio (should be near 1)",
    "density_ratio_q05": "Density ratio, 5th percentile",
    "density_ratio_q50": "Density ratio, median",
    "density_ratio_q95": "Density ratio, 95th percentile",
    "density_ratio_q99": "Density ratio, 99th percentile",
    "target_outside_source_range": "Share of the target outside the study's range in some "
    "covariate",
}


class Exhibit(NamedTuple):
    """`figures` marks the columns that are set to the right."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    figures: list[bool]
    notes: list[str]


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float) and not math.isfinite(value):
        return "–" if math.isnan(value) else "-" * (value < 0) + "∞"
    return f"{value:,}" if isinstance(value, int) else number(value)


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    for name in {"gamma", "lam"} & set(frame) if len(frame) > _MOST_ROWS else ():
        values = np.unique(frame[name])
        some = np.linspace(0, values.size - 1, _FEW_VALUES).round().astype(int)
        frame = frame[frame[name].isin(values[some])]
    return frame


def _exhibit(title: str, whole: pd.DataFrame, level: str, reliable: bool = True) -> Exhibit:
    frame = _thinned(whole)
    notes = ["Not reliable: the limits may miss the truth."] * (not reliable)
    notes += [f"The CSV file has all {len(whole):,} rows."] * (len(frame) < len(whole))
    columns: dict[str, tuple[list[str], bool]] = {}
    pairs = {"lower": ("upper", "Bounds"), "ci_lower": ("ci_upper", f"{level} limits")}
    pairs = {low: pair for low, pair in pairs.items() if pair[0] in frame}
    for name in frame.columns.drop([high for high, _ in pairs.values()]):
        if name in pairs:
            high, heading = pairs[name]
            columns[heading] = [*map(span, frame[name], frame[high])], True
        else:
            heading = _HEADINGS.get(name, name.replace("_", " ").capitalize())
            columns[heading] = [*map(_cell, frame[name].tolist())], frame[name].dtype.kind in "fi"
    cells, figures = zip(*columns.values(), strict=True)
    rows = [list(row) for row in zip(*cells, strict=True)]
    return Exhibit(printable(title), list(columns), rows, list(figures), notes)


def _with_limit(value: float, limit: float) -> str:
    if math.isnan(value):
        return "–"
    text = f"over {FURTHEST:g}" if math.isinf(value) else f"{value:.2f}"
    return text + (f" ({lower_limit(limit)})" if math.isfinite(limit) else "")


def effects(parts: list["Findings"]) -> Exhibit:
    """A row for each effect of each comparison."""
    first, level, rows = parts[0], parts[0].record.level, []
    frames = [part.tables()["effects"] for part in parts]
    frame = frames[0]
    values = {
        "breakdown_gamma": "Breakdown Γ",
        "breakdown_lam": "Breakdown Λ",
        "e_value": "E-value",
    }
    values = {name: heading for name, heading in values.items() if name in frame}
    for part, own in zip(parts, frames, strict=True):
        for effect, pairs in own.groupby("effect", sort=False):
            row, name = pairs.iloc[0], effect[0].upper() + effect[1:]
            name += f", against {row.null:g}" * bool(row.null != (" ratio " in effect))
            rows.append(
                [part.study.labels.arm_titles[1]] * (len(parts) > 1)
                + [name + " (not reliable)" * (not row.reliable)]
                + [
                    f"{span(r.lower, r.upper)} ({span(r.ci_lower, r.ci_upper)})"
                    for r in pairs.itertuples()
                ]
                + [_with_limit(row[name], row[f"{name}_limit"]) for name in values]
            )
    if len(parts) > 1:  # The arms side by side, for each effect.
        order = [row[1] for row in rows]
        rows.sort(key=lambda row: order.index(row[1]))
    pairs = [
        f"Estimate ({level} limits)"
        if g == k == 1
        else f"Bounds at Γ = {g:g}, Λ = {k:g} ({level} limits)"
        for g, k in dict.fromkeys(zip(frame.gamma, frame.lam, strict=True))
    ]
    names = ["Arm"] * (len(parts) > 1) + ["Effect"]
    joint = " Quantile effects' limits are joint, so may include no effect though that is above 1."
    notes = [
        "A breakdown value is the least hidden confounding alone (Γ), or outcome shift alone (Λ), "
        f"at which the bounds include no effect; 1 is no bias. Its own {level} lower limit is in "
        f"brackets.{joint * bool(frame.tau.notna().any())}"
    ] * ("breakdown_gamma" in frame)
    notes += [
        "The E-value is the least risk ratio that a hidden confounder needs with both treatment "
        "and outcome to explain the effect away. Γ limits the odds of treatment alone, however "
        "strongly the confounder acts on the outcome, so it is usually the smaller."
    ] * ("e_value" in frame)
    headings = [*names, *pairs, *values.values()]
    cells = [[*map(printable, row)] for row in rows]
    title = "Effects" + f" against {first.study.labels.arm_titles[0]}" * (len(parts) > 1)
    return Exhibit(printable(title), headings, cells, [h not in names for h in headings], notes)


def arms(parts: list["Findings"]) -> Exhibit:
    frame = pd.concat([part.tables()["arms"] for part in parts]).drop_duplicates()
    event = frame.event.iloc[0]
    shown = _exhibit(
        "People in each arm", frame.drop(columns=["event"] + ["events"] * (not event)), ""
    )
    return shown._replace(notes=[printable(f"An event is {event}.")] * bool(event))


def of(findings: "Findings") -> dict[str, Exhibit]:
    """By the names of their files."""
    tables, labels, level = findings.tables(), findings.study.labels, findings.record.level
    found = {"effects": effects([findings]), "arms": arms([findings])}

    def add(name: str, title: str, frame: pd.DataFrame | None = None, sound: bool = True) -> None:
        if name in tables and len(frame := tables[name] if frame is None else frame):
            found[name] = _exhibit(title, frame, level, sound)

    for name, result in findings.printed().items():
        frame = result._shown()
        if "arm" in frame:
            frame = frame.assign(arm=[labels.arm_titles[arm] for arm in frame.arm])
        if name == "frontier":
            name, frame = "breakdown", frame.replace({"along": _ALONG})
        elif name == "calibration" and findings.calibration is not None:
            frame = findings.calibration._titled()
            frame = frame.iloc[(-frame.gamma * frame.lam).argsort()]
        add(name, result._title, frame, result.reliable)
    if findings.subgroups is not None:
        add("subgroups", findings.subgroups.whole._title)
    if findings.diagnostics is not None:
        balance = findings.diagnostics._titled_balance().drop(columns="covariate").round(3)
        add("balance", "Standardised mean differences, before and after weighting", balance)
        add("diagnostics", "Checks of the fit", tables["diagnostics"].replace({"metric": _METRICS}))
    add("rows", "Rows read and used")
    add("left_out", "Covariate means among those whom the results are about, and among the rest")
    add("stages", "The learner's held-out loss after each stage, and the terms that it found")
    add("columns", "How the columns were read")
    return found
