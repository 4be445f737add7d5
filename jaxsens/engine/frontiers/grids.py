"""Parts of a frontier's grid: its edge, a coarse grid, an outline, and strips."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsens_kernels import hardware

from ...runtime.arrays import Array, cummax, matmul, namespace
from ...runtime.blocks import block_size, in_chunks
from ...runtime.control import each
from ..process.curves import Query

RAYS, _COARSE, _STRIP_VALUES = 9, 7, 1 << 21
WHOLE_PAIRS, _OUTLINE = 1 << 14, 51  # A larger grid's curves are never held at once.


def edge_pairs(kappa: Array, query: Query) -> Array:
    """[ray, T]: along rays from (1, 1), the first pair that is broken, or else the last."""
    xp, shape = namespace(kappa), np.array([query.gammas.size, query.lams.size])
    angle = np.linspace(0, np.pi / 2, RAYS)
    direction = np.stack([np.cos(angle), np.sin(angle)])
    tips = direction / direction.max(0) * (shape[:, None] - 1)
    g, k = np.round(tips[..., None] * np.linspace(0, 1, shape.max())).astype(int)
    path = g * shape[1] + k
    before = (cummax(kappa[path], 1) < 0).sum(1).clip(0, shape.max() - 1)
    return xp.take_along_axis(xp.asarray(path), before, 1)


def _picks(size: int, count: int, power: float = 1) -> np.ndarray:
    index = np.round(np.linspace(0, 1, count) ** power * (size - 1)).astype(int)
    return np.arange(size) if size <= count else np.unique(index)


class Coarse(NamedTuple):
    """A few values on each axis, denser near 1, and [few, all] weights that interpolate."""

    picks: list[np.ndarray]
    weights: list[Array]

    @classmethod
    def of(cls, query: Query) -> "Coarse":
        xp, found = namespace(query.gammas, query.lams), cls([], [])
        for axis in map(xp.log, (query.gammas, query.lams)):
            found.picks.append(own := _picks(axis.size, _COARSE, 1.5))
            found.weights.append(each(partial(xp.interp, axis, axis[own]), xp.eye(own.size)))
        return found

    def outline(self, query: Query) -> list[np.ndarray]:
        """The places on each axis of a grid that holds this one, and is small enough to keep."""
        sizes = query.gammas.size, query.lams.size
        if sizes[0] * sizes[1] <= WHOLE_PAIRS:
            return [np.arange(size) for size in sizes]
        return [
            np.union1d(_picks(n, _OUTLINE), own) for n, own in zip(sizes, self.picks, strict=True)
        ]

    def among(self, gammas: np.ndarray, lams: np.ndarray) -> np.ndarray:
        """The numbers of its pairs, in a grid with these places on each axis."""
        row, column = map(np.searchsorted, (gammas, lams), self.picks)
        return np.ravel(row[:, None] * lams.size + column)

    def interpolate(self, values: Array, rows: Any) -> Array:
        """From [..., few pairs] to the pairs of these values of Γ."""
        shape, (down, across) = values.shape[:-1], self.weights
        values = matmul(values.reshape(*shape, len(down), -1), across)
        return matmul(namespace(values).asarray(down)[:, rows].T, values).reshape(*shape, -1)


def in_strips(
    function: Callable[[Array, Query], Array], query: Query, like: Array, step: int, values: int
) -> Array:
    """`function(rows, their query)` [k, P, T] on a few values of Γ at a time.

    A CPU takes a multiple of `step`, with about `values` for each pair.
    """
    xp, count, width = namespace(like), query.gammas.size, query.lams.size
    most = hardware.step_values(_STRIP_VALUES) // (values * width)
    most = block_size(like, max(most // step, 1) * step, most)

    def strip(run: Any) -> Array:
        rows = xp.arange(count)[run]
        found = function(rows, query._replace(gammas=xp.asarray(query.gammas)[rows]))
        return found.reshape(len(found), rows.size, width, -1)

    found = in_chunks(strip, count, most, 1, like, threads=not hardware.accelerated())
    return found.reshape(len(found), count * width, -1)
