"""Fitted conditional CDFs as a few parameters for each row, expanded when they are read."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsens_kernels import hardware

from ...runtime.arrays import Array, namespace
from ...runtime.blocks import padded, tabulate
from ...runtime.programs import program
from . import probit
from .residual_tables import read_tables

_POINTS, _ROWS = 16, 8192  # In one call.
_ALL = slice(None)


class Parameters(NamedTuple):
    """A location-scale model; with `heads`, a `share` of it and the rest of a probit one.

    Attributes:
        fold: [n], whose model serves each row.
        cuts: [Y], those of the `Outcome`.
        location, scale: [n, arm].
        tables: [fold, arm, bin], the residuals' CDFs.
        heads: [n, arm, head].
        scores: [fold, arm, Y].
        share: [fold].
    """

    fold: Array
    cuts: Array
    location: Array
    scale: Array
    tables: Array
    heads: Array = None
    scores: Array = None
    share: Array = None

    def part(self, arms: slice, places: Any, rows: Any) -> "Parameters":
        by_row = (
            v if v is None else v[rows, arms] for v in (self.location, self.scale, self.heads)
        )
        location, scale, heads = by_row
        scores = None if self.scores is None else self.scores[:, arms, places]
        return Parameters(
            self.fold[rows], self.cuts[places], location, scale, self.tables[:, arms], heads,
            scores, self.share,
        )  # fmt: skip

    def expand(self) -> Array:
        """[arm, Y, n]."""
        xp, arms = namespace(self), self.location.shape[1]
        location, scale = (v.T[:, None].copy() for v in (self.location, self.scale))
        which = self.fold * arms + xp.arange(arms, dtype=np.int32)[:, None, None]
        found = read_tables(self.tables, which, (self.cuts[:, None] - location) / scale)
        if self.heads is None:
            return found
        share = self.share[self.fold]
        return (1 - share) * probit.cdfs(self.heads, self.scores, self.fold) + share * found

    def table(self) -> Array:
        """`expand` in float32, with no temporary of that size."""
        shape = 2, self.cuts.size, self.fold.size
        return tabulate(lambda rows: self.part(_ALL, _ALL, rows).expand(), shape, self)


@program("hot")
def _expand(part: Parameters) -> Array:
    return part.expand()[0].astype(np.float32)


@dataclass(frozen=True, eq=False)
class CompactCdfs:
    """Stands for a table [2, Y, n] that would be too large to hold."""

    parameters: Parameters
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2, self.parameters.cuts.size, self.parameters.fold.size

    def __getitem__(self, index: tuple[Any, Any, Any]) -> np.ndarray:
        """[points, rows], from the points' arms and thresholds' numbers, and a slice or list."""
        (arm, place, rows), count = index, self.shape[1]
        wanted, again = np.unique(arm * count + np.arange(count)[place], return_inverse=True)
        some = self.parameters.part(_ALL, _ALL, rows)
        width, height = (64, 1 << 17) if hardware.accelerated() else (_POINTS, _ROWS)
        found = np.empty((wanted.size, some.fold.size), np.float32)
        for start in range(0, some.fold.size, height):
            for own in (0, 1):
                block = some.part(slice(own, own + 1), _ALL, run := slice(start, start + height))
                grown = {
                    name: padded(values, height)
                    for name in ("fold", "location", "scale", "heads")
                    if (values := getattr(block, name)) is not None
                }
                points = np.flatnonzero(wanted // count == own)
                for these in (points[k : k + width] for k in range(0, points.size, width)):
                    places = padded(wanted[these] % count, width)
                    values = _expand(block._replace(**grown).part(_ALL, places, _ALL))
                    found[these, run] = values[: these.size, : block.fold.size]
        # A threshold with no outcome above it has probability 1.
        found[np.isinf(some.cuts[wanted % count])] = 1
        return np.asarray(found[again])


def at_rows(cdf: Any, arm: int, places: Any, rows: Any = _ALL) -> Array:
    """[places, rows], from a table or `CompactCdfs`."""
    crossed = isinstance(cdf, CompactCdfs) or isinstance(rows, slice)
    return cdf[arm, places if crossed else places[..., None], rows]


def whole_table(cdf: Any, rows: Any = _ALL) -> Array:
    """[2, Y, rows]."""
    if not isinstance(cdf, CompactCdfs):
        return cdf if rows is _ALL else cdf[..., rows]
    return cdf[(*np.indices(cdf.shape[:2]), rows)]
