"""A target that is known only by a published table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, check_number
from .columns import convert
from .columns.decode import find_covariate, level_rows, numeric_place, rows_equal
from .formats.read import read_table
from .labels import Column
from .table import Wanted, plain
from .tilt import tilt

_FIELDS = ("covariate", "level", "mean", "sd", "n")


@dataclass(frozen=True)
class Summary:
    """A target's table of baseline characteristics, in place of its rows.

    The target is taken to be the study, tilted exponentially until it matches the table.

    Args:
        means: of numeric covariates; for a 0/1 covariate, the share of ones.
        sds: standard deviations, for some of those.
        n: how many people the table describes. Without it the table counts as exact.
        shares: for a covariate's levels, as `{"grade": {2: 0.26, 3: 0.74}}`.
    """

    means: Mapping[str, float] = field(default_factory=dict)
    sds: Mapping[str, float] | None = None
    n: float | None = None
    shares: Mapping[str, Mapping[Any, float]] | None = None

    def __post_init__(self) -> None:
        if not all(
            isinstance(part, Mapping) for part in (self.means, self.sds or {}, self.shares or {})
        ):
            raise InputError("A Summary's means, sds and shares must be dicts, keyed by covariate.")
        if not self.means and not self.shares:
            raise InputError("A Summary needs at least one mean or share.")
        for name, value in self.means.items():
            check_number(f"The mean of {name!r} (levels go in shares=)", value)
        for name, value in (self.sds or {}).items():
            if name not in self.means or check_number(f"The SD of {name!r}", value) <= 0:
                raise InputError(f"The SD of {name!r} must be positive, and come with its mean.")
        for name, levels in (self.shares or {}).items():
            if not isinstance(levels, Mapping):
                raise InputError(f"The shares of {name!r} must be a dict, keyed by level.")
            values = [check_number(f"A share of {name!r}", share) for share in levels.values()]
            if min(values, default=-1) < 0 or sum(values) > 1.02:
                raise InputError(
                    f"The shares of {name!r} must be fractions that add up to at most 1."
                )
        if self.n is not None and check_number("n", self.n) < 2:
            raise InputError(f"n is how many people the summary describes; got {self.n}.")

    @classmethod
    def read(cls, file: Any) -> "Summary":
        """From a table with the columns covariate and mean, and if needed level, sd and n.

        A row with a level gives that level's share as its mean.
        """
        table = read_table(file, "summary", Wanted(set(_FIELDS), frozenset(_FIELDS[:2])))
        empty = np.full(len(table.frame), np.nan)
        mean = convert.numbers(table, "mean")
        sd, n = (convert.numbers(table, name) if table.has(name) else empty for name in _FIELDS[3:])
        names = table.column("covariate").astype(object).to_numpy()
        levels = table.column("level").astype(object).to_numpy() if table.has("level") else empty
        keys = [
            (name, level if level == level else None)
            for name, level in zip(names, levels, strict=True)
        ]
        repeated = np.array(
            [key in keys[:k] or key[0] != key[0] for k, key in enumerate(keys)], bool
        )
        if (repeated | np.isnan(mean)).any():
            problem = table.first("covariate", repeated | np.isnan(mean))
            raise InputError(f"{problem}. Give each covariate or level once, with its mean.")
        sizes = np.unique(n[~np.isnan(n)])
        if sizes.size > 1:
            raise InputError(
                f"Column 'n' of {table.name} holds several sizes. Give the target's one."
            )
        shares: dict[str, dict[Any, float]] = {}
        for (name, level), share in zip(keys, mean, strict=True):
            if level is not None:
                shares.setdefault(name, {})[level] = share
        means = {name: m for (name, level), m in zip(keys, mean, strict=True) if level is None}
        sds = {
            name: s for (name, level), s in zip(keys, sd, strict=True) if level is None and s == s
        }
        return cls(means, sds, float(sizes[0]) if sizes.size else None, shares)


def _moments(summary: Summary, x: np.ndarray, encoded: Sequence[Column]) -> dict[str, np.ndarray]:
    """Each row's departure from each figure, by the figure's description."""
    found = {}
    for name, mean in summary.means.items():
        covariate = find_covariate(encoded, name)
        place, levels = numeric_place(encoded, covariate), level_rows(x, encoded, covariate)
        yes = [rows for level, rows in levels.items() if plain(level) in ("1", "true", "yes", "y")]
        if place is None and not (yes and len(levels) == 2):
            raise InputError(f"Covariate {name!r} is categorical. Give its levels in shares=.")
        values = 1.0 * yes[0] if place is None else encoded[place].decode(x[:, place])
        found[
            f"mean of {name!r}, {mean:g} (the study has {values.min():g} to {values.max():g})"
        ] = values - mean
        if name in (sds := summary.sds or {}):
            found[f"SD of {name!r}, {sds[name]:g}"] = (values - mean) ** 2 - sds[name] ** 2
    for name, shares in (summary.shares or {}).items():
        rows = {
            level: rows_equal(x, encoded, find_covariate(encoded, name), level) for level in shares
        }
        total = sum(shares.values())
        # Published shares are rounded, so those of all levels may not add up to 1.
        whole = abs(total - 1) <= 0.02 and (total > 1 or np.any(list(rows.values()), 0).all())
        for level, share in shares.items():
            found[f"share of {name!r} = {level}, {share:g}"] = rows[level] - share / (
                total if whole else 1
            )
    return found


def departures(
    summary: Summary, x: np.ndarray, encoded: Sequence[Column], weight: np.ndarray, notes: list[str]
) -> np.ndarray:
    """[n, figures], scaled; checked to have mean 0 under some tilt."""
    moments = _moments(summary, x, encoded)
    table = np.column_stack(list(moments.values()))
    table /= np.maximum(np.sqrt(weight @ table**2), 1e-12)
    beyond = (table.min(0) > 1e-9) | (table.max(0) < -1e-9)
    gap = beyond if beyond.any() else np.abs((weight * tilt(table, weight)) @ table)
    if gap.max() > 1e-4:
        raise InputError(
            f"No weighting of the study reaches the summary's {list(moments)[gap.argmax()]}"
            f"{'' if beyond.any() else ', together with its other figures'}. Check its units and "
            "coding, or leave it out."
        )
    given = {find_covariate(encoded, name) for name in (*summary.means, *(summary.shares or {}))}
    absent = [repr(n) for n in dict.fromkeys(c.covariate for c in encoded) if n not in given]
    notes.append(
        "The target is known only by a summary, so it is assumed to be the study tilted "
        "exponentially to match that."
        + f" The summary says nothing of {', '.join(absent)}." * bool(absent)
        + " With no n, its figures count as exact." * (summary.n is None)
    )
    return table
