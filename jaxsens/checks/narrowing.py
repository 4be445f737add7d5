"""A study asked about part of its population: the same nuisances, with new weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.prepare import check_arms
from ..data.subgroups import members
from ..engine.reliability import overlap
from ..engine.study import Study
from ..engine.weights.populations import effective_size, population_weight
from ..errors import InputError
from .reliability import verdict

_ENOUGH_ROWS, _ENOUGH_SHARE = 60, 0.2  # Of effective rows in an arm; either will do.
_MOST_REGIONS = 12  # An empty region with a slanted edge takes several corners to cover.
_REMNANT = 0.5
_KEPT_SHARES = (1, 0.99, 0.975, 0.95, *np.arange(0.9, 0.04, -0.05))


def _narrowed(study: Study, rows: np.ndarray, whom: tuple[str, ...], *notes: str) -> Study:
    sample = study.sample
    member = rows if sample.member is None else rows & sample.member
    labels = replace(study.labels, whom=study.labels.whom + whom)
    return replace(
        study, sample=replace(sample, member=member), labels=labels, notes=study.notes + notes
    )


def _population(study: Study) -> np.ndarray:
    """Each row's weight in the population as it stands."""
    return np.asarray(study.raw_weights.level.reshape(study.sample.size, -1).sum(1))


def subgroup(study: Study, conditions: Any) -> Study:
    study.needs_plan("subgroup", "needs the covariates")
    rows, words = members(study.sample.x, study.labels.columns, conditions)
    narrow, said = _narrowed(study, rows, words), " and ".join(words)
    if not (_population(study) * rows).any():
        raise InputError(f"No one in the population has {said}. Widen the conditions.")
    inside = replace(narrow.sample, observed=narrow.sample.arms.any(0) & narrow.sample.member)
    check_arms(inside, 2, study.labels.treatment, f"Widen the conditions ({said}).")
    return narrow.balanced()


def left_out(study: Study, rows: np.ndarray | None = None) -> pd.DataFrame:
    """Each encoded column's mean among those kept and those left out, largest difference first."""
    sample, probabilities = study.sample, study.nuisances.probabilities
    first = probabilities._replace(
        density_ratio=probabilities.density_ratio[:: study.repeated.size // sample.size]
    )
    weight = (
        population_weight(sample, first, study.weighting.focus)
        if rows is None
        else _population(study)
    )
    rows = sample.member if rows is None else rows
    table = []
    if rows is not None and (weight * ~rows).any():
        for column, x in zip(study.labels.columns, sample.x.T, strict=False):
            kept, left = (np.average(x, weights=weight * part) for part in (rows, ~rows))
            spread = np.sqrt(np.cov(x, aweights=weight, ddof=0)) + 1e-12
            table.append(
                (column.label, *column.decode(np.array([kept, left])), (left - kept) / spread)
            )
    frame = pd.DataFrame(table, columns=["column", "kept", "left_out", "smd"])
    return frame.sort_values("smd", key=abs, ascending=False, ignore_index=True)


def _has_enough(study: Study) -> bool:
    sample, arms = study.repeated, overlap.borrowed_arms(study)
    available = effective_size(sample.weight * sample.arms * sample.member, sample.people)
    worth = effective_size(study.raw_weights.arms, sample.people)
    whole = effective_size(sample.weight * sample.arms, sample.people)
    enough = worth >= np.minimum(_ENOUGH_ROWS, _ENOUGH_SHARE * np.maximum(available, whole))
    return bool(enough[arms].all() and available.min() >= 2)


def trim(study: Study) -> Study:
    """Leave out those whom the study covers least, until what remains is well covered."""
    study.needs_plan("trim", "needs the covariates")
    size, weight = study.sample.size, _population(study)
    burden = np.log(overlap.burden(study) + 1e-300).reshape(size, -1).mean(1)
    inside = np.asarray(~overlap.outside_range(study).reshape(size, -1).any(1))
    for number in range(_MOST_REGIONS):
        if not weight @ inside:
            break
        # Once one region is known to be empty, less evidence will do for what is left of it.
        regions, _, gravity = overlap.absent_arms(_narrowed(study, inside, ()))
        absent = regions.rows[gravity > (_REMNANT if number else 1)].any(0)
        if not absent.any():
            break
        inside = inside & ~absent
    if not (weight * inside).any():
        raise InputError(
            "No one in the population lies within the range of both arms of the study, so there is "
            "nothing to keep. Ask about the study's own population, or a nearer target."
        )
    options = []
    for share in _KEPT_SHARES:
        most = np.quantile(burden, share, weights=weight * inside, method="inverted_cdf")
        rows = inside & (burden <= (np.inf if share == 1 else most))
        narrow = _narrowed(study, rows, ())
        if _has_enough(narrow):
            options.append(rows)
            if not verdict(narrow.balanced()).reasons:
                break
    else:
        # No cut makes it reliable, so something other than overlap is at fault: cut the least.
        rows = options[0] if options else inside
    left = (weight > 0) & ~rows
    note = "Trimming left no one out."
    if left.any():
        differ = "; ".join(
            f"{r.column} averages {r.left_out:.3g}, against {r.kept:.3g}"
            for r in left_out(study, rows)[:3].itertuples()
        )
        count, total = (np.unique(study.sample.position[part]).size for part in (left, weight > 0))
        note = (
            f"Trimming left out {count:,} of {total:,} rows, {weight @ left:.1%} of the "
            f"population, and results are about the rest. Among those left out, {differ}."
        )
    narrow = _narrowed(study, rows, ("within the study's reach",) * bool(left.any()), note)
    lost = np.subtract(rows_within(study), rows_within(narrow)) + study.labels.trimmed
    return replace(narrow, labels=replace(narrow.labels, trimmed=tuple(lost.tolist()))).balanced()


def rows_within(study: Study, narrowed: bool = True) -> list[int]:
    """How many rows of the study's table and the target's are used, or lie in the subgroup."""
    sample = study.sample
    place = np.arange(sample.size) if sample.position is None else sample.position
    used = np.ones(sample.size, bool) if sample.member is None or not narrowed else sample.member
    return [int((np.bincount(place[used & (sample.in_source == k)]) > 0).sum()) for k in (1, 0)]


def kept(study: Study) -> np.ndarray:
    """For each row of the population's table, whether results are about it."""
    sample, rows = study.sample, study.sample.parts[-1]
    if sample.position is None:
        raise InputError(
            "This fit was saved before rows' places were kept. Fit it again for .kept."
        )
    marks = np.zeros(study.labels.lengths[-1], bool)
    marks[sample.position[rows][_population(study)[rows] > 0]] = True
    return marks
