"""Weighted sums of the score over the outcome's axis, without visiting each point.

A row's CDF rises along that axis, and between an envelope's two bends the score is linear in
it. So running totals, read at the bends, give the whole sum.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware
from jaxsens_kernels.envelopes import before_bends
from jaxsens_kernels.score import Terms, side_parts

from ...runtime.arrays import Array, matmul, namespace
from ...runtime.blocks import block_size, padded, rung
from ...runtime.control import varying
from ...runtime.programs import program
from ...runtime.threads import parallel
from . import evaluate
from .curves import Pairs
from .evaluation_points import EvaluationPoints
from .rows import Process, Table

_ROWS, _PAIRS, _POINTS = 512, 4, 64  # In one call; it has a multiple of so many points.
_KEPT_VALUES = 1 << 22  # Rows × points, up to which the totals are worked out only once.


class Totals(NamedTuple):
    """For a block of rows, at points of which the first has no weight.

    Attributes:
        p: [arm, rows, points], the CDF.
        weight: [points], the running total of the weights.
        cdf: likewise, of the weighted CDF.
        below: [rows, points], and of the weighted 1{Y ≤ y}.
    """

    table: Array
    p: Array
    weight: Array
    cdf: Array
    below: Array


def _read(values: Array, place: Array) -> Array:
    """[arm, rows, variants] from [arm, rows, points] or [rows, points]."""
    values = values.reshape(-1, *values.shape[-2:])
    start = jnp.arange(math.prod(values.shape[:2]), dtype=np.int32) * values.shape[2]
    start = start.reshape(*values.shape[:2], 1)
    flat = values.ravel().at[start + place]
    return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)


@program("hot and wide")
def _scores(totals: Totals, variants: Array, *, product: bool) -> tuple[Array, Array]:
    """[arm, rows, variants] twice, as `evaluate.by_group` takes them."""
    (side, gamma, lam), rows = variants, Table(*totals.table[..., None])
    e, last = totals.table[:2, :, None], totals.weight.size - 1
    surprise = jnp.stack([rows.propensity_residual_0, rows.propensity_residual_1])

    def cdf_at(place: Array) -> Array:
        return _read(totals.p, place).astype(e.dtype)

    def bisect(step: Array, found: list[Array]) -> list[Array]:
        def further(bend: int, place: Array) -> Array:
            trial = jnp.minimum(place + (1 << last.bit_length() - 1 >> step), last)
            before = before_bends(side + (1 - 2 * side) * cdf_at(trial), e, gamma, lam, product)
            return jnp.where(before[bend] == (side == 0), trial, place).astype(np.int32)

        return [further(*own) for own in enumerate(found)]

    zero = jnp.zeros((*e.shape[:2], side.size), np.int32)
    start, unroll = varying([zero] * (1 if product else 2)), hardware.accelerated()
    bends = jax.lax.fori_loop(0, last.bit_length(), bisect, start, unroll=unroll)

    def parts(p: Array) -> tuple[Array, Array]:
        terms = Terms(p, e, rows.level, jnp.ones((), e.dtype), surprise)
        level, slope, propensity_residual = side_parts(terms, side, gamma, lam, product)
        return level + propensity_residual, slope

    rest, residual, before = 0, 0, (0, 0, 0)
    for end in (reduce(jnp.minimum, bends), reduce(jnp.maximum, bends), zero + last):
        now = totals.weight[end], _read(totals.cdf, end), _read(totals.below, end)
        (weight, cdf, below), p, before = map(operator.sub, now, before), cdf_at(end), now
        # The piece's last point shows which line all of its points lie on.
        (value, slope), (change, _) = jax.jvp(parts, (p,), (cdf - weight * p,))
        rest, residual = rest + weight * value + change, residual + slope * (below - cdf)
    return rest, jnp.where(rows.arm == np.arange(2)[:, None, None], residual, 0)


class Integral(NamedTuple):
    """`Σ weight · F(point)` over rising points, in both arms and on both sides.

    Attributes:
        kept: each block's totals, unless they would be too large.
    """

    at: EvaluationPoints
    weight: Array
    kept: list[Totals] | None = None

    @classmethod
    def of(cls, process: Process, at: EvaluationPoints, weight: Array) -> "Integral":
        count, like = weight.size, process.table
        size = block_size(like, count + 1 + -(count + 1) % _POINTS, count + 1)
        points = at.take((np.arange(size) - 1).clip(0, count - 1))
        found = cls(points, namespace(weight).pad(weight, (1, size - count - 1)))
        if block_size(like, process.sample.size * size, 0) > _KEPT_VALUES:
            return found
        return found._replace(kept=[found._totals(process, rows) for rows in _blocks(process)])

    def _totals(self, process: Process, rows: slice) -> Totals:
        xp, table, at = namespace(process.table), process.table[:, rows], self.at
        (control, below), (treated, _) = (
            evaluate.block_inputs(process, 0 * at.place + arm, at, rows) for arm in (0, 1)
        )
        if below is None:
            below = evaluate.share_below(Table(*table).outcome[:, None], at.low, at.high).T
        height, p = _height(process), xp.stack([control, treated]).swapaxes(1, 2)
        p, below = padded(p, 2, height), padded(below.T, height)
        running = (padded((v * self.weight).cumsum(-1)) for v in (p, below))
        return Totals(padded(table, len(table), height), p, self.weight.cumsum(), *running)

    def _over_blocks(
        self, process: Process, pairs: Pairs, use: Callable[[slice, Any], Any]
    ) -> Iterator[Any]:
        """For each block of rows, `use(rows, scores)`, with two [arm × side × P, rows] scores."""
        xp, count, blocks = namespace(process.table), pairs.gamma.size, _blocks(process)
        most = rung(count, 64) if hardware.accelerated() else _PAIRS
        most = block_size(process.table, most, count)
        grown = (xp.pad(v, (0, -count % most), "edge").reshape(-1, 1, most) for v in pairs)
        fields = xp.broadcast_arrays(xp.arange(2)[:, None], *grown)
        variants = xp.stack(fields, 1, dtype=float).reshape(-1, 3, 2 * most)

        def join(*found: Array) -> Array:
            split = xp.stack(found).reshape(len(found), 2, -1, 2, most).transpose(1, 3, 0, 4, 2)
            return split.reshape(4, len(found) * most, -1)[:, :count].reshape(4 * count, -1)

        def one(number: int) -> Any:
            rows = blocks[number]
            totals = self.kept[number] if self.kept else self._totals(process, rows)
            found = [_scores(totals, own, product=process.product) for own in variants]
            return use(rows, jax.tree.map(join, *found))

        return parallel(one, range(len(blocks)), not self.kept or len(variants) > 2)

    def estimates(self, process: Process, pairs: Pairs) -> Array:
        """[arm, side, P]."""

        def total(rows: slice, scores: tuple[Array, Array]) -> Array:
            rest, residual = (part[:, : rows.stop - rows.start] for part in scores)
            return rest.sum(1) + matmul(residual, process.rows.weight[rows])

        return reduce(operator.add, self._over_blocks(process, pairs, total)).reshape(2, 2, -1)

    def errors(self, process: Process, pairs: Pairs) -> Array:
        """Each group's share in their errors, [arm, side, P, groups]."""

        def by_group(rows: slice, scores: Any) -> Any:
            narrow = jax.tree.map(partial(namespace(scores).asarray, dtype=np.float32), scores)
            return evaluate.by_group(process, rows, narrow)

        arm = np.indices((2, 2, pairs.gamma.size))[0]
        return evaluate.group_errors(process, arm, self._over_blocks(process, pairs, by_group))


def _height(process: Process) -> int:
    size = process.sample.size
    host = min(rung(size, 4096), 1 << 16) if hardware.accelerated() else _ROWS
    return block_size(process.table, host, size)


def _blocks(process: Process) -> list[slice]:
    size, height = process.sample.size, _height(process)
    return [slice(start, min(start + height, size)) for start in range(0, size, height)]
