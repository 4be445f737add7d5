"""Covariates as one numeric matrix, encoded alike in both samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ...runtime import limits
from ..labels import Column, plain
from ..table import Table
from . import convert, suspects

MISSING_LEVEL = "(missing)"


class _Recipe(NamedTuple):
    """A column of numbers, or with a `code` the rows of `values` that equal it."""

    covariate: str
    level: str | None
    values: np.ndarray
    code: int | None = None
    other: str | None = None


def _numeric(name: Any, tables: Sequence[Table], notes: list[str]) -> list[_Recipe]:
    parts = [convert.numbers(table, name) for table in tables]
    suspects.refuse_identifier(name, tables[0], parts[0][~np.isnan(parts[0])], numeric=True)
    for table, part in zip(tables, parts, strict=True):
        suspects.check_codes(name, table, part, notes)
    values = np.concatenate(parts)
    gaps = np.isnan(values)
    if not gaps.any():
        return [_Recipe(str(name), None, values)]
    filled = np.where(gaps, np.nanmedian(parts[0]), values)
    return [_Recipe(str(name), None, filled), _Recipe(str(name), MISSING_LEVEL, gaps)]


def _categories(
    name: Any, tables: Sequence[Table], forced: bool, notes: list[str]
) -> list[_Recipe]:
    # Labels name the levels only if every table has them, so that codes meet codes.
    labelled = not any(convert.is_numeric(table.labelled(name)) for table in tables)
    found = [convert.levels(t.labelled(name) if labelled else t.column(name)) for t in tables]
    suspects.refuse_identifier(name, tables[0], found[0][0][found[0][0] >= 0], numeric=False)
    spelling: dict[str, str] = {}
    for text in (text for _, names in found for text in names):
        # Short codes, such as grades, may differ by their case alone.
        spelling.setdefault(text if forced or len(text) < 3 else plain(text), text)
    parts = [
        np.array([*(spelling.get(n) or spelling[plain(n)] for n in names), MISSING_LEVEL], object)[
            codes
        ]
        for codes, names in found
    ]
    # Levels go in order of appearance, so that renaming them changes nothing.
    codes, levels = pd.factorize(np.concatenate(parts))
    limits.check_size(
        f"The number of levels of {name!r}", len(levels), limits.MAX_LEVELS, "Group rare levels."
    )
    if len(parts) == 2 and set(codes[: len(parts[0])]).isdisjoint(codes[len(parts[0]) :]):
        notes.append(
            f"Covariate {name!r} has no level in common between the samples ({parts[0][0]!r} "
            f"against {parts[1][0]!r}); check that both use the same coding."
        )
    if len(spelling) < len({text for _, names in found for text in names}):
        notes.append(
            f"Covariate {name!r} has levels that differ only in letter case; they were merged. "
            "List it in categorical= (--categorical) to keep them apart."
        )
    elif len(set(map(plain, levels))) < len(levels):
        notes.append(
            f"Covariate {name!r} has levels that differ only in letter case; they were kept apart."
        )
    if len(levels) == 2:  # The second says all there is.
        return [_Recipe(str(name), levels[1], codes, 1, levels[0])]
    return [_Recipe(str(name), level, codes, k) for k, level in enumerate(levels)]


def _recipes(name: Any, tables: Sequence[Table], forced: bool, notes: list[str]) -> list[_Recipe]:
    if not forced:
        for table in tables:
            suspects.refuse_spoiled_numbers(name, table, notes)
        kinds = [convert.is_numeric(table.labelled(name)) for table in tables]
        # One table may hold as labels, or as yes and no, what the other holds as numbers.
        alike = all(
            convert.is_numeric(table.column(name)) or convert.is_yes_or_no(table, name)
            for table in tables
        )
        if all(kinds) or (
            any(kinds) and alike and not any(convert.has_labels(t, name) for t in tables)
        ):
            return _numeric(name, tables, notes)
        if any(kinds) and not alike:
            raise InputError(
                f"Covariate {name!r} holds numbers in {tables[kinds.index(True)].name} but "
                f"categories in {tables[kinds.index(False)].name}. Code both alike, or list "
                "it in categorical= (--categorical)."
            )
    return _categories(name, tables, forced, notes)


def encode(
    tables: Sequence[Table],
    covariates: Sequence[Any],
    categorical: Sequence[Any],
    weight: np.ndarray,
    notes: list[str],
) -> tuple[np.ndarray, tuple[Column, ...]]:
    """The covariates of all tables' rows. Missing cells are imputed, with an indicator."""
    forced, rows = set(map(plain, categorical)), weight.size
    recipes = [
        r for name in covariates for r in _recipes(name, tables, plain(name) in forced, notes)
    ]
    fix = "Use fewer covariates, or group their levels."
    limits.check_size("The number of encoded columns", len(recipes), limits.MAX_COLUMNS, fix)
    limits.check_size("Rows × encoded columns", rows * len(recipes), limits.MAX_DESIGN_VALUES, fix)

    x, encoded = np.zeros((rows, max(len(recipes), 1)), np.float32), []
    for k, (name, level, source, code, other) in enumerate(recipes):
        values = (source if code is None else source == code).astype(float)
        centre = float(np.average(values, weights=weight))
        scale = float(np.sqrt(np.average((values - centre) ** 2, weights=weight)))
        if ((values == values.min()) | (values == values.max())).all():
            # Standardising a rare indicator would turn its few rows into outliers.
            scale = float(np.ptp(values)) / 2
        encoded.append(Column(name, level, centre, scale, other))
        x[:, k] = encoded[-1].encode(values)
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
