"""From the user's tables and column names to a checked `Sample`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, check_choice, check_share
from . import columns
from .encode import Column, encode, number_cells
from .read import read_table
from .sample import Sample
from .table import Table, plain

MISSING = ("error", "drop", "impute", "impute_and_drop")
_SOURCE_WORDS = ("source", "study", "trial")


@dataclass(frozen=True)
class Roles:
    """Which column is what; the fields are the arguments of `fit`."""

    outcome: Any
    treatment: Any
    covariates: tuple[Any, ...]
    categorical: tuple[Any, ...] = ()
    treated: Any = None
    propensity: Any = None
    weights: Any = None
    target_weights: Any = None
    cluster: Any = None
    sample: Any = None
    source_label: Any = None
    missing: str = "error"

    @property
    def propensity_column(self) -> str | None:
        return self.propensity if isinstance(self.propensity, str) else None


class Prepared(NamedTuple):
    """A sample with its encoded columns, the rows used from each table, and any warnings."""

    sample: Sample
    columns: tuple[Column, ...]
    rows: tuple[int, ...]
    notes: tuple[str, ...]


def _named(*names: Any) -> list[Any]:
    return [name for name in names if name is not None]


def _check_roles(roles: Roles) -> None:
    check_choice("missing", roles.missing, MISSING)
    for option in ("outcome", "treatment", "weights", "target_weights", "cluster", "sample"):
        if np.ndim(getattr(roles, option)):
            raise InputError(
                f"{option} must be the name of one column. Add the values to the table."
            )
    for name in roles.categorical:
        if plain(name) not in map(plain, roles.covariates):
            raise InputError(f"{name!r} is listed as categorical but is not among the covariates.")
    if roles.source_label is not None and roles.sample is None:
        raise InputError("source_label needs sample=, the column that marks each row's sample.")


def _check_distinct(table: Table, roles: Roles) -> None:
    seen: dict[int, str] = {}
    uses = [("the outcome", roles.outcome), ("the treatment", roles.treatment)]
    uses += [("the sample marker", name) for name in _named(roles.sample)]
    for use, name in uses + [("a covariate", name) for name in roles.covariates]:
        position = table.position(name)
        if position in seen:
            raise InputError(
                f"Column {name!r} is given as {seen[position]} and again as {use}. Give it once."
            )
        seen[position] = use


def _unstack(table: Table, roles: Roles) -> list[Table]:
    marker = table.labelled(roles.sample)
    if columns.is_missing(marker).any():
        raise InputError(
            f"{table.first(roles.sample, columns.is_missing(marker))}. Mark every row's sample."
        )
    names, label = columns.labels(marker), roles.source_label
    if label is None:
        observed = pd.unique(names[~columns.is_missing(table.column(roles.outcome))])
        found = [name for name in pd.unique(names) if plain(name) in _SOURCE_WORDS] or observed
        if len(found) != 1:
            raise InputError(
                f"Say which value of column {roles.sample!r} marks the study with source_label= "
                f"(--source-label): one of {', '.join(map(repr, pd.unique(names)[:20]))}."
            )
        label = found[0]
    in_source = columns.marks_value(table, roles.sample, label, "source_label")
    if in_source.all():
        raise InputError(
            f"Column {roles.sample!r} marks every row as the source. Leave out sample=."
        )
    return [
        table.rows(in_source, f"the source rows of {table.name}"),
        table.rows(~in_source, f"the target rows of {table.name}"),
    ]


def _handle_missing(table: Table, others: list[Any], roles: Roles, notes: list[str]) -> Table:
    gaps = {name: columns.is_missing(table.column(name)) for name in [*others, *roles.covariates]}
    if table.frame.empty:
        raise InputError(f"There are no rows in {table.name}. Check the file or the filter.")
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    for name, gap in gaps.items():
        if gap.all():
            raise InputError(
                f"Column {name!r} of {table.name} has only missing values. Fill it or leave it out."
            )

    def counts(names: Sequence[Any]) -> str:
        return ", ".join(f"{name!r}: {gaps[name].sum()}" for name in names)

    imputed = [name for name in gaps if "impute" in roles.missing and name not in others]
    blocking = [name for name in gaps if name not in imputed]
    keep = ~np.any([gaps[name] for name in blocking], axis=0) if blocking else None
    if keep is not None and "drop" not in roles.missing:
        raise InputError(
            f"Missing values (NaN) in {table.name}, by column: {counts(blocking)}; the first is "
            f"at {table.place} {table.frame.index[~keep][0]}. Fill them, or set missing= "
            "(--missing) to 'drop' for those rows, 'impute' for covariates only, or "
            "'impute_and_drop' for both."
        )
    if imputed:
        notes.append(
            f"Imputed missing covariates in {table.name}, with an indicator ({counts(imputed)})."
        )
    if keep is None:
        return table
    if not keep.any():
        raise InputError(
            f"Every row of {table.name} has a gap ({counts(blocking)}). Use fewer columns."
        )
    notes.append(
        f"Dropped {(~keep).sum()} of {keep.size} rows of {table.name} for missing values "
        f"({counts(blocking)})."
    )
    return table.rows(keep)


def group_rows(
    cluster: np.ndarray | None, weight: np.ndarray, content: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows to keep, in cluster order, with their units and weights.

    Copies of a row within a cluster become one row with their total weight: they carry
    no new information, and must not pass for it. Rows without weight carry none either.
    """
    rows = np.flatnonzero(weight > 0)
    if cluster is None:
        return rows, np.arange(rows.size, dtype=np.int32), weight[rows]
    unit = pd.factorize(cluster[rows])[0]
    frame = pd.DataFrame(np.column_stack([unit, *(part[rows] for part in content)]))
    copy = pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
    first = np.unique(copy, return_index=True)[1]
    order = np.argsort(unit[first], kind="stable")
    return (
        rows[first[order]],
        unit[first[order]].astype(np.int32),
        np.bincount(copy, weight[rows])[order],
    )


def _read(source: Any, target: Any, roles: Roles) -> list[Table]:
    names = _named(roles.outcome, roles.treatment, *roles.covariates, roles.propensity_column)
    names += _named(roles.weights, roles.target_weights, roles.cluster, roles.sample)
    first = read_table(source, "source", names)
    _check_distinct(first, roles)
    if roles.sample is not None:
        if target is not None:
            raise InputError("Give either a target table or sample=, not both.")
        return _unstack(first, roles)
    if target is not None:
        return [first, read_table(target, "target", names)]
    if roles.target_weights is not None:
        raise InputError("target_weights needs a target sample; without one, use weights=.")
    return [first]


def prepare(source: Any, target: Any, roles: Roles, cells: bool) -> Prepared:
    """Read, check and encode both samples; `cells` also numbers the covariate cells."""
    _check_roles(roles)
    tables = _read(source, target, roles)
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    weights, clusters = [roles.weights, roles.target_weights], [roles.cluster] * 2
    target, name = tables[-1], roles.cluster
    if (
        name is not None
        and len(tables) == 2
        and (not target.has(name) or target.column(name).isna().all())
    ):
        clusters[1] = None
        notes.append(f"The target has no {name!r}, so its rows count as independent.")
    for k, table in enumerate(tables):
        needed = [roles.outcome, roles.treatment] if k == 0 else []
        needed += _named(roles.propensity_column, weights[k], clusters[k])
        tables[k] = _handle_missing(table, needed, roles, notes)

    sizes = tuple(len(table.frame) for table in tables)
    weight = np.concatenate([columns.weights(t, w) for t, w in zip(tables, weights, strict=False)])
    padding = (0, sum(sizes[1:]))
    treatment = np.pad(columns.treatment(tables[0], roles.treatment, roles.treated), padding)
    outcome = np.pad(columns.numbers(tables[0], roles.outcome), padding)
    if np.ptp(outcome[: sizes[0]]) == 0:
        raise InputError(f"Outcome {roles.outcome!r} is the same in every row. Check the column.")
    known = None
    if roles.propensity_column is not None:
        known = np.concatenate([columns.probabilities(t, roles.propensity) for t in tables])
    elif roles.propensity is not None:
        known = np.full(weight.size, check_share("propensity", roles.propensity))
    x, encoded = encode(tables, roles.covariates, roles.categorical, weight, notes)

    content = [x, treatment, outcome, *_named(known)]
    groups = []
    for table, cluster, start, size in zip(tables, clusters, (0, sizes[0]), sizes, strict=False):
        part = slice(start, start + size)
        labels = None if cluster is None else columns.labels(table.column(cluster))
        rows, *rest = group_rows(labels, weight[part], [values[part] for values in content])
        groups.append((rows + start, *rest))
    rows, unit, merged = map(np.concatenate, zip(*groups, strict=True))
    units = tuple(int(group[1][-1]) + 1 for group in groups)
    whole = Sample(x, np.zeros_like(treatment), treatment, outcome, weight, weight, known, 0, ())
    sample = whole.take(rows, weight=merged, unit=unit, n_source=groups[0][0].size, units=units)
    if cells:
        cell, count = number_cells(sample.x, encoded, sizes[0])
        sample = replace(sample, cell=cell, cells=count)
    return Prepared(sample, encoded, sizes, tuple(notes))


def check_arms(sample: Sample, least: int, treatment: Any, fix: str) -> None:
    """Raise unless each arm, and the target, has `least` independent units."""
    kind = "clusters" if sample.clustered else "rows"
    unit, arm = sample.unit[: sample.n_source], sample.treatment[: sample.n_source]
    for code, name in enumerate(("control", "treated")):
        count = np.unique(unit[arm == code]).size
        if count < least:
            raise InputError(
                f"The {name} arm of {treatment!r} has {count} {kind}, and needs at least "
                f"{least}. {fix}"
            )
    if sample.units[-1] < least:
        raise InputError(
            f"The target has {sample.units[-1]} {kind}, and needs at least {least}. {fix}"
        )
