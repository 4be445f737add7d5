"""A target that is known only by a published table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, check_number, check_share
from .columns import convert
from .columns.decode import find_covariate, level_rows, numeric_place, rows_equal
from .columns.encode import MISSING_LEVEL
from .formats.read import read_table
from .labels import Column, Origin, plain
from .table import Wanted
from .tilt import tilt

_HEADINGS = {
    "covariate": ("variable", "name", "characteristic"),
    "level": ("category",),
    "mean": ("average", "avg", "share", "proportion"),
    "sd": ("std", "stdev", "stddev", "std dev", "std. dev.", "s.d.", "standard deviation"),
    "variance": ("var",),
    "n": (),
}
_LEVELS = {form.format(k): k / 100 for k in range(1, 100) for form in ("{}%", "p{}", "q{:02}")}
_LEVELS |= {"median": 0.5, "q1": 0.25, "q2": 0.5, "q3": 0.75}
_TIED = 0.05  # With more of the study at a quantile, it leaves the share below it open.


@dataclass(frozen=True)
class Summary:
    """A target's table of baseline characteristics, in place of its rows.

    The target is taken to be the study, tilted exponentially until it matches the table.

    Args:
        means: of numeric covariates; for a 0/1 covariate, the share of ones.
        sds: standard deviations, for some of those.
        n: how many people the table describes. Without it the table counts as exact.
        shares: for a covariate's levels, as `{"grade": {2: 0.26, 3: 0.74}}`.
        quantiles: of numeric covariates, as `{"age": {0.5: 62}}` for a median.
    """

    means: Mapping[str, float] = field(default_factory=dict)
    sds: Mapping[str, float] | None = None
    n: float | None = None
    shares: Mapping[str, Mapping[Any, float]] | None = None
    quantiles: Mapping[str, Mapping[float, float]] | None = None
    _unread: tuple[str, ...] = field(default=(), init=False, repr=False, compare=False)
    _origin: Origin | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        parts = self.means, self.sds or {}, self.shares or {}, self.quantiles or {}
        if not all(isinstance(part, Mapping) for part in parts):
            raise InputError("A Summary's figures must be dicts, keyed by covariate.")
        if not self.means and not self.shares and not self.quantiles:
            raise InputError("A Summary needs at least one mean, share or quantile.")
        for name, levels in (self.quantiles or {}).items():
            if not isinstance(levels, Mapping):
                raise InputError(f"The quantiles of {name!r} must be a dict, as {{0.5: 62}}.")
            for level, value in levels.items():
                check_share(f"A quantile's level for {name!r}", level)
                check_number(f"A quantile of {name!r}", value)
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

        A row with a level gives that level's share as its mean. Columns such as median, q1, p10
        or 75% give quantiles. A fit warns of any column that was not used.
        """
        known = {name for first, others in _HEADINGS.items() for name in (first, *others)}
        text = frozenset(n for k in ("covariate", "level") for n in (k, *_HEADINGS[k]))
        table = read_table(file, "summary", Wanted(known | set(_LEVELS), text))
        own = {k: next((n for n in (k, *more) if table.has(n)), k) for k, more in _HEADINGS.items()}
        ranks = [name for name in _LEVELS if table.has(name)]
        empty = np.full(len(table.frame), np.nan)

        def numbers(name: str) -> np.ndarray:
            return convert.numbers(table, name) if table.has(name) else empty

        mean = numbers(own["mean"]) if ranks else convert.numbers(table, own["mean"])
        sd, n, values = numbers(own["sd"]), numbers("n"), [numbers(name) for name in ranks]
        sd = np.where(np.isnan(sd), abs(numbers(own["variance"])) ** 0.5, sd)
        names = table.column(own["covariate"]).astype(object).to_numpy()
        levels = (
            table.column(own["level"]).astype(object).to_numpy()
            if table.has(own["level"])
            else empty
        )
        keys = [
            (name, level if level == level else None)
            for name, level in zip(names, levels, strict=True)
        ]
        repeated = np.array(
            [key in keys[:k] or key[0] != key[0] for k, key in enumerate(keys)], bool
        )
        bare = np.isnan([mean, *(np.where(levels == levels, np.nan, v) for v in values)]).all(0)
        if (repeated | bare).any():
            problem = table.first(own["covariate"], repeated | bare)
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
        means = {
            name: m for (name, level), m in zip(keys, mean, strict=True) if level is None and m == m
        }
        sds = {
            name: s for (name, level), s in zip(keys, sd, strict=True) if level is None and s == s
        }
        quantiles: dict[str, dict[float, float]] = {}
        for rank, column in zip(ranks, values, strict=True):
            for row in np.flatnonzero(~np.isnan(column)):
                quantiles.setdefault(names[row], {})[_LEVELS[rank]] = column[row]
        found = cls(means, sds, float(sizes[0]) if sizes.size else None, shares, quantiles or None)
        used = {"", *own.values(), *ranks}
        object.__setattr__(found, "_unread", tuple(n for n in table.header if plain(n) not in used))
        object.__setattr__(found, "_origin", table.origin)
        return found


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


def _quantile_moments(
    summary: Summary, x: np.ndarray, encoded: Sequence[Column], weight: np.ndarray
) -> dict[str, np.ndarray]:
    """A quantile says what share lies below it. `weight` is tilted to the other figures."""
    found = {}
    for name, levels in (summary.quantiles or {}).items():
        if (place := numeric_place(encoded, find_covariate(encoded, name))) is None:
            raise InputError(f"Covariate {name!r} is categorical, so it has no quantiles.")
        for level, value in levels.items():
            cut = encoded[place].encode(value)
            below, tied = x[:, place] < cut, x[:, place] == cut
            # Under a heavy tie the level may fall anywhere within it, so only the nearer end binds.
            within = 0.5 if weight @ tied <= _TIED else (level - weight @ below) / (weight @ tied)
            if within == 0.5 or not 0 <= within <= 1:
                found[f"{level:g} quantile of {name!r}, {value:g}"] = (
                    below + np.clip(within, 0, 1) * tied - level
                )
    return found


def _with_values(
    summary: Summary, given: set[str], x: np.ndarray, encoded: Sequence[Column]
) -> np.ndarray:
    """The rows that have every covariate of which the summary speaks, unless it counts gaps."""
    shares = (summary.shares or {}).items()
    counted = {find_covariate(encoded, k) for k, levels in shares if MISSING_LEVEL in levels}
    gaps = [level_rows(x, encoded, name).get(MISSING_LEVEL, False) for name in given - counted]
    return ~np.any(np.broadcast_arrays(np.zeros(len(x), bool), *gaps), 0)


def _scaled(moments: dict[str, np.ndarray], member: np.ndarray, weight: np.ndarray) -> np.ndarray:
    table = np.column_stack([*moments.values()] or [0 * weight]) * member[:, None]
    return np.asarray(table / np.maximum(np.sqrt(weight @ table**2), 1e-12))


def departures(
    summary: Summary, x: np.ndarray, encoded: Sequence[Column], weight: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """[n, figures], scaled, with mean 0 under some tilt; and which rows stand for the target."""
    named = *summary.means, *(summary.shares or {}), *(summary.quantiles or {})
    given = {find_covariate(encoded, name) for name in named}
    moments, member = _moments(summary, x, encoded), _with_values(summary, given, x, encoded)
    if not member.any():
        raise InputError("No row of the study has all of the summary's covariates. Use fewer.")
    if summary.quantiles:
        tilted = weight * tilt(_scaled(moments, member, weight), weight) * member
        moments |= _quantile_moments(summary, x, encoded, np.nan_to_num(tilted / tilted.sum()))
    table = _scaled(moments, member, weight)
    beyond = (table[member].min(0) > 1e-9) | (table[member].max(0) < -1e-9)
    gap = beyond if beyond.any() else np.abs((weight * tilt(table, weight)) @ table)
    if gap.max() > 1e-4:
        raise InputError(
            f"No weighting of the study reaches the summary's {list(moments)[gap.argmax()]}"
            f"{'' if beyond.any() else ', together with its other figures'}. Check its units and "
            "coding, or leave it out."
        )
    absent = [repr(n) for n in dict.fromkeys(c.covariate for c in encoded) if n not in given]
    notes.append(
        "The target is known only by a summary, so it is assumed to be the study tilted "
        "exponentially to match that."
        + f" The summary says nothing of {', '.join(absent)}." * bool(absent)
        + " With no n, its figures count as exact." * (summary.n is None)
    )
    if summary._unread:
        notes.append(
            f"The summary's columns {', '.join(map(repr, summary._unread))} were not used. Its "
            "figures are read from mean, sd, n, and quantiles such as median, q1 or p10."
        )
    if not member.all():
        notes.append(
            f"{(~member).sum():,} rows of the study lack a covariate that the summary gives for "
            "everyone. They help to fit the models, but the others stand for the target."
        )
    return table, None if member.all() else member
