"""How alike the samples and the arms are, as a table and in words."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..engine.reliability.empty_regions import Region
from ..engine.reliability.overlap import final_weights, outside_range
from ..engine.study import Study


def _moments(x: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    centre = x @ weight / max(weight.sum(), 1e-300)
    return centre, (x - centre) ** 2 @ weight / max(weight.sum(), 1e-300)


def _difference(first: tuple[float, float], second: tuple[float, float], variance: float) -> float:
    gap = first[0] - second[0]
    # Groups that are each constant differ without limit, or not at all.
    return gap / np.sqrt(variance) if variance > 1e-12 else 0.0 if abs(gap) < 1e-6 else gap * np.inf


def balance(study: Study) -> pd.DataFrame:
    """Standardised mean differences of each encoded column, before and after weighting."""
    sample, weights = study.repeated, final_weights(study)
    own = sample.weight * sample.in_source * sample.in_subgroup
    before, rows = own * (sample.treatment == np.arange(2)[:, None]), []
    for column, values, outside in zip(
        study.labels.columns, sample.x.T, outside_range(study).T, strict=False
    ):
        x = values.astype(float)
        (control, treated), adjusted = (
            [_moments(x, w) for w in arms] for arms in (before, weights.arms)
        )
        variance = (control[1] + treated[1]) / 2
        row = [
            _difference(treated, control, variance),
            _difference(adjusted[1], adjusted[0], variance),
        ]
        if sample.transported:
            source, target = _moments(x, own), _moments(x, weights.level)
            variance = (source[1] + target[1]) / 2
            row += [
                _difference(target, s, variance) for s in (source, _moments(x, weights.arms.sum(0)))
            ]
            row.append(weights.level @ outside)
        rows.append([column.covariate, column.label, *row])
    names = ["covariate", "column", "arms_smd", "arms_smd_weighted"]
    names += ["samples_smd", "samples_smd_weighted", "outside_source_range"] * sample.transported
    return pd.DataFrame(rows, columns=names)


def largest_differences(study: Study, by: str) -> str:
    """A sentence that names the covariates with the largest differences of this kind."""
    table = balance(study)
    size = table[by].abs() if by in table else table.arms_smd.abs()
    names: Iterable[str] = table.covariate[
        size[size >= size.max() / 2].sort_values(ascending=False).index
    ]
    listed = ", ".join(map(repr, list(dict.fromkeys(names))[:4]))
    return f" The largest differences are in {listed}." if listed else ""


def region_in_words(study: Study, region: Region) -> str:
    """Its conditions, in the covariates' own units."""
    columns, said = study.labels.columns, []
    for place in dict.fromkeys(region.columns.tolist()):
        ranges = region.ranges[region.columns == place]
        bounded = np.isfinite(ranges).any(0)
        if place >= len(columns):
            name, ends = "the fitted chance of treatment", (ranges[:, 0].max(), ranges[:, 1].min())
        else:
            column = columns[place]
            values = column.decode(study.sample.x[region.rows, place])
            name, ends = column.covariate, (values.min() + 0.0, values.max() + 0.0)
            if column.level is not None:
                other = f"not {column.level!r}" if column.other is None else repr(column.other)
                said += [f"{name} is {repr(column.level) if ends[0] > 0.5 else other}"] * bool(
                    ends[0] == ends[1]
                )
                continue
        low, high = (f"{end:.4g}" for end in ends)
        if low == high:
            said.append(f"{name} = {low}")
        elif bounded.any():
            both = f"{name} is from {low} to {high}"
            said.append(
                both if bounded.all() else f"{name} ≥ {low}" if bounded[0] else f"{name} ≤ {high}"
            )
    return " and ".join(said)
