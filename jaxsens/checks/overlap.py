"""How alike the samples and the arms are, and the warnings that follow."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..inference.study import Study

_OUTSIDE_SHARE = 0.05
_LEAST_EFFECTIVE_SHARE = 0.1
_LEAST_EFFECTIVE_CLUSTERS = 10
_CLIPPED_SHARE = 0.01


def effective_size(weight: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / max((weight**2).sum(), 1e-300))


def _moments(x: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    centre = x @ weight / max(weight.sum(), 1e-300)
    return centre, (x - centre) ** 2 @ weight / max(weight.sum(), 1e-300)


def _difference(first: tuple[float, float], second: tuple[float, float], variance: float) -> float:
    gap = first[0] - second[0]
    # Groups that are each constant differ without limit, or not at all.
    return gap / np.sqrt(variance) if variance > 1e-12 else 0.0 if abs(gap) < 1e-6 else gap * np.inf


def row_weights(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The source's weights after the density ratio, and after the inverse propensity too."""
    sample, low = study.sample, study.min_propensity
    e, ratio = (study.of_source(study.first_split(values)) for values in study.nuisances[1:])
    own = np.where(study.of_source(sample.treatment) == 1, e, 1 - e).clip(low, 1 - low)
    moved = study.of_source(sample.weight) * np.minimum(ratio, study.max_ratio)
    return moved, moved / own


def balance(study: Study) -> pd.DataFrame:
    """Standardised mean differences of each encoded column, before and after weighting."""
    sample, n = study.sample, study.sample.n_source
    weight, treated = sample.weight[:n], sample.treatment[:n] == 1
    moved, inverse = row_weights(study)
    rows = []
    for column, values in zip(study.columns, sample.x.T, strict=False):
        x, there = values[:n].astype(float), values[n:].astype(float)
        arms = [_moments(x, weight * arm) for arm in (treated, ~treated)]
        variance = (arms[0][1] + arms[1][1]) / 2
        adjusted = [_moments(x, inverse * arm) for arm in (treated, ~treated)]
        row = [
            _difference(arms[0], arms[1], variance),
            _difference(adjusted[0], adjusted[1], variance),
        ]
        if sample.has_target:
            source, target = _moments(x, weight), _moments(there, sample.weight[n:])
            variance = (source[1] + target[1]) / 2
            row += [_difference(target, s, variance) for s in (source, _moments(x, moved))]
            row.append(sample.weight[n:] @ ((there < x.min()) | (there > x.max())))
        rows.append([column.covariate, column.label, *row])
    names = ["covariate", "column", "arms_smd", "arms_smd_weighted"]
    names += ["samples_smd", "samples_smd_weighted", "outside_source_range"] * sample.has_target
    return pd.DataFrame(rows, columns=names)


def clipped_shares(study: Study) -> tuple[float, float]:
    """The shares of rows whose propensity, and whose density ratio, was clipped."""
    e, ratio = study.nuisances[1:]
    n = study.sample.n_source * study.repeats
    return float(np.mean(np.minimum(e, 1 - e) < study.min_propensity)), float(
        np.mean(ratio[:n] > study.max_ratio)
    )


def _worst(table: pd.DataFrame, by: str) -> str:
    size = table[by].abs()
    names: Iterable[str] = table.covariate[
        size[size >= size.max() / 2].sort_values(ascending=False).index
    ]
    listed = ", ".join(map(repr, list(dict.fromkeys(names))[:4]))
    return f" The largest differences are in {listed}." if listed else ""


def _range_warnings(study: Study, table: pd.DataFrame) -> list[str]:
    notes, n = [], study.sample.n_source
    for k, (column, share) in enumerate(
        zip(study.columns, table.outside_source_range, strict=True)
    ):
        x = study.sample.x[:, k]
        if column.level is not None and share > 0:
            unseen = "has" if x[:n].max() < x[n:].max() else "has a level other than"
            notes.append(
                f"No overlap in {column.covariate!r}: {share:.1%} of the target {unseen} "
                f"{column.level!r}, which no source row has."
            )
        # By chance alone, 2/(n + 1) of the target falls outside.
        elif share > _OUTSIDE_SHARE + 6 / n:
            ends = np.round([x[:n].min(), x[:n].max(), x[n:].min(), x[n:].max()], 7).astype(float)
            a, b, c, d = (
                round(v, 5) + 0.0 if column.scale > 0.01 else v
                for v in ends * column.scale + column.centre
            )
            notes.append(
                f"Poor overlap in {column.covariate!r}: {share:.0%} of the target lies outside the "
                f"source's range (source {a:.4g} to {b:.4g}, target {c:.4g} to {d:.4g}). There the "
                "result rests on extrapolation, which neither Λ nor the confidence limits cover."
            )
    return notes


def overlap_warnings(study: Study) -> list[str]:
    """What the user must know before trusting the numbers."""
    sample, table = study.sample, balance(study)
    moved, inverse = row_weights(study)
    propensities, ratios = clipped_shares(study)
    notes = _range_warnings(study, table) if sample.has_target else []
    if sample.has_target:
        kept = effective_size(moved) / effective_size(study.of_source(sample.weight))
        if kept < _LEAST_EFFECTIVE_SHARE or moved.sum() < 0.5:
            notes.append(
                f"Poor overlap between the samples: reweighted to the target, the source is worth "
                f"{effective_size(moved):.0f} of its {study.rows[0]} rows, and the density ratio "
                f"averages {moved.sum():.2f} where 1 is expected.{_worst(table, 'samples_smd')}"
            )
    e = study.nuisances.propensity
    extreme = float(np.mean(np.minimum(e, 1 - e) < max(study.min_propensity, 0.02)))
    if extreme > 2 * _CLIPPED_SHARE and sample.propensity is None:
        notes.append(
            f"Poor overlap between the arms: {extreme:.0%} of rows have almost no chance of one "
            f"of them.{_worst(table, 'arms_smd')}"
        )
    if propensities:
        limit = study.min_propensity
        notes.append(
            f"Clipped {100 * propensities:.2g}% of the propensities to [{limit:g}, {1 - limit:g}]."
        )
    if ratios:
        notes.append(f"Clipped {100 * ratios:.2g}% of the density ratios to {study.max_ratio:g}.")
    if sample.units[0] < sample.n_source:
        unit, arm = map(study.of_source, (sample.unit, sample.treatment))
        fewest = min(effective_size(np.bincount(unit, inverse * (arm == a))) for a in (0, 1))
        if fewest < _LEAST_EFFECTIVE_CLUSTERS:
            notes.append(
                f"One arm is worth only {fewest:.1f} clusters, so confidence limits are rough."
            )
    return notes
