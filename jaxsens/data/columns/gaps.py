"""Missing values: refused, dropped, imputed or modelled, and always reported."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ..table import Table


def keep_rows(
    table: Table,
    gaps: dict[Any, np.ndarray],
    covariates: Sequence[Any],
    missing: str,
    notes: list[str],
    excused: dict[Any, np.ndarray],
) -> np.ndarray:
    """Which rows to keep, given the gaps in each column that cannot do without values.

    `excused` has, for some columns, the rows that count for nothing and so may lack them.
    """
    if table.frame.empty:
        raise InputError(f"There are no rows in {table.name}. Check the file or the filter.")
    others = set(gaps)
    gaps = {
        name: table.column(name).isna().to_numpy() for name in covariates if name not in gaps
    } | gaps
    idle = np.zeros(len(table.frame), bool)
    for name in gaps.keys() & excused.keys():
        idle, gaps[name] = idle | (gaps[name] & excused[name]), gaps[name] & ~excused[name]
    gaps = {
        name: gaps[name] for name in sorted(gaps, key=lambda n: n not in others) if gaps[name].any()
    }
    for name, gap in gaps.items():
        if gap.all():
            raise InputError(
                f"Column {name!r} of {table.name} has only missing values. Fill it or leave it out."
            )

    def counts(names: Sequence[Any]) -> str:
        return ", ".join(f"{name!r}: {gaps[name].sum()}" for name in names)

    imputes = "impute" in missing or missing == "model"
    imputed = [name for name in gaps if imputes and name not in others]
    blocking = [name for name in gaps if name not in imputed]
    keep = ~np.any([np.zeros(len(table.frame), bool), *(gaps[name] for name in blocking)], axis=0)
    if blocking and "drop" not in missing:
        raise InputError(
            f"Missing values (NaN) in {table.name}, by column: {counts(blocking)}; the first is "
            f"at {table.place} {table.frame.index[~keep][0]}. Fill them, or set missing= "
            "(--missing) to 'drop' for those rows, 'impute' for covariates only, "
            "'impute_and_drop' for both, or 'model' for covariates and outcomes."
        )
    if imputed:
        notes.append(
            f"Imputed missing covariates in {table.name}, with an indicator ({counts(imputed)})."
        )
    if not keep.any():
        raise InputError(
            f"Every row of {table.name} has a gap ({counts(blocking)}). Use fewer columns."
        )
    if blocking:
        notes.append(
            f"Dropped {(~keep).sum()} of {keep.size} rows of {table.name} for missing values "
            f"({counts(blocking)})."
        )
    return np.asarray(keep & ~idle)
