"""Covariates as one numeric matrix, encoded alike in both samples."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..runtime import limits
from . import columns
from .table import Table, plain

_ID_NAME = re.compile(
    r"(^|[ _.])(id|uid|index|seqn|key)$|^(pid|hhid|caseid|personid|unnamed: \d+)$"
)
_MISSING_LEVEL = "(missing)"


class Column(NamedTuple):
    """One encoded column, `(value - centre) / scale`; for a level, the value is 0 or 1."""

    covariate: str
    level: str | None
    centre: float
    scale: float

    @property
    def label(self) -> str:
        return self.covariate if self.level is None else f"{self.covariate} = {self.level}"


def _refuse_identifier(name: Any, table: Table, values: np.ndarray, numeric: bool) -> None:
    values = values[~pd.isna(values)]
    distinct = pd.unique(values).size
    if numeric:
        whole = distinct == values.size >= 30 and bool((values == values.round()).all())
        found = whole and (np.ptp(values) < 2 * distinct or bool(_ID_NAME.search(plain(name))))
    else:
        found = distinct >= 30 and distinct > values.size / 2
    if found:
        raise InputError(
            f"Covariate {name!r} looks like an identifier: {distinct} different values in "
            f"{values.size} rows of {table.name}. Remove it from the covariates."
        )


def _refuse_spoiled_numbers(name: Any, table: Table) -> None:
    """Numbers with a typo or a unit must not turn into categories unnoticed."""
    values = table.column(name)
    if pd.api.types.infer_dtype(values, skipna=True).startswith(("date", "time", "period")):
        raise InputError(
            f"Covariate {name!r} holds dates or times. Convert it to a number, such as age."
        )
    if isinstance(values.dtype, pd.CategoricalDtype) or columns.is_numeric(values):
        return
    text = values.astype(str).str.strip()
    if text.str.fullmatch(r"[-+−(]?[$€£¥]? ?-?[\d.,]*\d ?[%$€£)]?").sum() > values.count() / 2:
        odd = ~text.str.fullmatch(r"-?\d+([.,]\d+)?").astype(bool) & values.notna()
        if odd.any() or text.str.contains("[.,]").any():
            raise InputError(
                f"{table.first(name, odd if odd.any() else values.notna())}, among what look like "
                "numbers. Make the column numeric, or list it in categorical= (--categorical)."
            )


def _numeric(name: Any, tables: Sequence[Table]) -> list[tuple[str | None, np.ndarray]]:
    parts = [columns.numbers(table, name) for table in tables]
    _refuse_identifier(name, tables[0], parts[0], numeric=True)
    values = np.concatenate(parts)
    gaps = np.isnan(values)
    if not gaps.any():
        return [(None, values)]
    return [(None, np.where(gaps, np.nanmedian(parts[0]), values)), (_MISSING_LEVEL, gaps)]


def _categories(
    name: Any, tables: Sequence[Table], notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    parts = [columns.labels(table.labelled(name)) for table in tables]
    _refuse_identifier(name, tables[0], parts[0], numeric=False)
    parts = [np.where(pd.isna(part), _MISSING_LEVEL, part) for part in parts]
    # Levels go in order of appearance, so that renaming them changes nothing.
    codes, levels = pd.factorize(np.concatenate(parts))
    limits.check_size(
        f"The number of levels of {name!r}", len(levels), limits.MAX_LEVELS, "Group rare levels."
    )
    if len(parts) == 2 and set(parts[0]).isdisjoint(parts[1]):
        notes.append(
            f"Covariate {name!r} has no level in common between the samples ({parts[0][0]!r} "
            f"against {parts[1][0]!r}); check that both use the same coding."
        )
    if len({plain(level) for level in levels}) < len(levels):
        notes.append(
            f"Covariate {name!r} has levels that differ only in letter case; they were kept apart."
        )
    return codes, list(levels)


def encode(
    tables: Sequence[Table],
    covariates: Sequence[Any],
    categorical: Sequence[Any],
    weight: np.ndarray,
    notes: list[str],
) -> tuple[np.ndarray, tuple[Column, ...]]:
    """The covariates of all tables' rows. Missing cells are imputed, with an indicator."""
    forced, rows = set(map(plain, categorical)), weight.size
    recipes: list[tuple[Any, str | None, np.ndarray, int | None]] = []
    for name in covariates:
        kinds = [columns.is_numeric(table.labelled(name)) for table in tables]
        if plain(name) not in forced:
            for table in tables:
                _refuse_spoiled_numbers(name, table)
            if all(kinds):
                recipes += [(name, level, values, None) for level, values in _numeric(name, tables)]
                continue
            if any(kinds):
                raise InputError(
                    f"Covariate {name!r} holds numbers in {tables[kinds.index(True)].name} but "
                    f"categories in {tables[kinds.index(False)].name}. Code both alike, or list "
                    "it in categorical= (--categorical)."
                )
        codes, levels = _categories(name, tables, notes)
        # Of two levels, the second says all there is.
        recipes += [(name, level, codes, k) for k, level in enumerate(levels)][len(levels) == 2 :]
    fix = "Use fewer covariates, or group their levels."
    limits.check_size("The number of encoded columns", len(recipes), limits.MAX_COLUMNS, fix)
    limits.check_size("Rows × encoded columns", rows * len(recipes), limits.MAX_DESIGN_VALUES, fix)

    x, encoded = np.zeros((rows, max(len(recipes), 1)), np.float32), []
    for k, (name, level, source, code) in enumerate(recipes):
        values = (source if code is None else source == code).astype(float)
        centre = float(np.average(values, weights=weight))
        scale = float(np.sqrt(np.average((values - centre) ** 2, weights=weight)))
        if np.isin(values, (values.min(), values.max())).all():
            # Standardising a rare indicator would turn its few rows into outliers.
            scale = float(np.ptp(values)) / 2
        x[:, k] = (values - centre) / scale if scale else 0
        encoded.append(Column(str(name), level, centre, scale))
    return x, tuple(encoded)


def number_cells(x: np.ndarray, encoded: Sequence[Column], n_source: int) -> tuple[np.ndarray, int]:
    """Each row's combination of covariates, and how many there are."""
    combinations, cell = np.unique(x, axis=0, return_inverse=True)
    count, most = len(combinations), min(limits.MAX_CELLS, max(n_source // 4, 1))
    if count > most:
        widest = encoded[int(np.argmax([np.unique(column).size for column in x.T]))].covariate
        raise InputError(
            f"learner='cells' needs discrete covariates, but these form {count:,} cells, past "
            f"the limit of {most:,} for this sample. Coarsen {widest!r}, or use another learner."
        )
    return cell.ravel().astype(np.int32), count
