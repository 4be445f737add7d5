"""How alike the samples and the arms are, and how far the study reaches."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..engine.reliability.empty_regions import Region, empty_regions
from ..engine.study import Study
from ..engine.weights.populations import LEAST_RESPONSE, Weights, effective_size, most_odds

_EMPTY_SHIFT = 0.5  # Standard errors that an empty region moves a result, for each SD it is off.


def _moments(x: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    centre = x @ weight / max(weight.sum(), 1e-300)
    return centre, (x - centre) ** 2 @ weight / max(weight.sum(), 1e-300)


def _difference(first: tuple[float, float], second: tuple[float, float], variance: float) -> float:
    gap = first[0] - second[0]
    # Groups that are each constant differ without limit, or not at all.
    return gap / np.sqrt(variance) if variance > 1e-12 else 0.0 if abs(gap) < 1e-6 else gap * np.inf


def final_weights(study: Study) -> Weights:
    """With the arms' weights as the estimate uses them."""
    return study.raw_weights._replace(arms=study.process().arm_weights)


def outside_range(study: Study) -> np.ndarray:
    """[n, columns]: whether a row's value lies outside those of the study."""
    x = study.repeated.x[:, : len(study.labels.columns)]
    source = x[: study.repeated.n_source]
    return np.asarray((x < source.min(0)) | (x > source.max(0)))


def balance(study: Study) -> pd.DataFrame:
    """Standardised mean differences of each encoded column, before and after weighting."""
    sample, weights = study.repeated, final_weights(study)
    own = sample.weight * sample.in_source * (1 if sample.member is None else sample.member)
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


def borrowed_arms(study: Study) -> list[int]:
    """The arms whose outcomes must be carried to people who are not in them."""
    return [arm for arm in (0, 1) if arm != study.weighting.focus]


def clipped_shares(study: Study) -> tuple[float, float]:
    """The shares of rows whose propensity, and whose density ratio, was clipped."""
    probabilities, weighting, arms = (
        study.nuisances.probabilities,
        study.weighting,
        borrowed_arms(study),
    )
    low = (probabilities.propensity < np.array(weighting.floors)[:, None])[arms].any(0)
    return float(low.mean()), float(
        np.mean(probabilities.density_ratio[: study.repeated.n_source] > weighting.max_ratio)
    )


def clipping_cost(study: Study) -> float:
    """The share of the population that clipped weights no longer stand for, in the worse arm."""
    probabilities, weighting, sample = (
        study.nuisances.probabilities,
        study.weighting,
        study.repeated,
    )
    kept = np.minimum(probabilities.propensity / np.maximum(weighting.floors, 1e-300)[:, None], 1)
    kept = kept * np.minimum(
        weighting.max_ratio / np.maximum(probabilities.density_ratio, 1e-300), 1
    )
    if weighting.focus is not None and weighting.balance:
        odds = probabilities.propensity[weighting.focus] / (probabilities.propensity + 1e-300)
        kept = np.minimum(kept, most_odds(sample, weighting.focus) / (odds + 1e-300))
    cost = 1 - (kept[borrowed_arms(study)] @ study.raw_weights.level).min()
    if probabilities.response is not None:
        moved = study.raw_weights.moved * (sample.treatment == np.arange(2)[:, None])
        lost = moved @ np.maximum(1 - probabilities.response / LEAST_RESPONSE, 0) / moved.sum(1)
        cost = max(cost, lost.max())
    return float(cost)


def burden(study: Study) -> np.ndarray:
    """[n]: the share of an arm's weight that one person with a row's covariates would carry.

    Where that is large, the study has next to no one like them.
    """
    sample, probabilities, focus = (
        study.repeated,
        study.nuisances.probabilities,
        study.weighting.focus,
    )
    member, source = 1 if sample.member is None else sample.member, slice(sample.n_source)
    ratio = probabilities.density_ratio * (1 if focus is None else probabilities.propensity[focus])
    people = np.broadcast_to(sample.people, sample.size)
    size = effective_size(sample.weight[source], people[source])
    share = (sample.weight * member * (~sample.in_source if sample.has_target else ratio)).sum()
    return np.asarray(
        ratio / (size * share * probabilities.propensity[borrowed_arms(study)].min(0) + 1e-300)
    )


def absent_arms(study: Study, least: float = 1.0) -> list[tuple[int, Region, float]]:
    """Each arm that is absent from enough of the population to matter; where, and that share.

    `least` scales both the evidence and the share that it takes.
    """
    sample, found = study.sample, []
    if not sample.x.any():
        return []
    chance, level = (
        values.reshape(sample.size, -1)
        for values in (study.nuisances.probabilities.propensity[1], study.raw_weights.level)
    )
    regions = empty_regions(sample, chance.mean(1))
    sizes = effective_size(study.raw_weights.arms, study.repeated.people)
    for arm in borrowed_arms(study):
        region = Region(*(field[arm] for field in regions))
        share = level.sum(1) @ region.rows
        if min(region.evidence, share * np.sqrt(sizes[arm]) / _EMPTY_SHIFT) > least:
            found.append((arm, region, share))
    return found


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
