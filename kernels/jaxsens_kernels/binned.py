"""Sums of the score over a dense Γ×Λ grid, at a cost that does not grow with Λ.

A term with p ≤ ½ is linear on the lower envelope, and one with p ≥ ½ on the upper, so
each term is binned on one side only. There the outer layer is a hinge in q, the inner
layer's value: a histogram of the terms over the hinges' knots gives every Λ.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from . import hardware
from .blocks import matmul, row_sums
from .envelopes import finite, switch, tie_width
from .score import Terms

Sums = TypeVar("Sums")

_TABLE_BITS = 12


class Knots(NamedTuple):
    """What a Λ grid needs for binning, and for reading the bins back.

    Attributes:
        ordered: the knots in increasing order, then infinity.
        table: for each slice of [½, 1], its first knot and the count before it, packed.
            None if the steps are known to be even, which halves the compiling.
        crowding: the most knots in any slice where they differ.
        past_ties: for each bin, the next whose upper knot differs from this one's lower knot.
        spacing: the least Λ, and one over the grid's step; 0 for that unless the steps are even.
        slope: the outer layer's slope in each bin, at each Λ.
        offset: its intercept.
    """

    ordered: Float[Array, " L+1"]
    table: Int[Array, " slices"] | None
    crowding: Int[Array, ""]
    past_ties: Int[Array, " L+1"]
    spacing: tuple[Array, Array]
    slope: Float[Array, "L+1 L"]
    offset: Float[Array, "L+1 L"]


def _fixed_point(q: Array) -> tuple[Array, int]:
    """Floats in [½, 1] are evenly spaced, so their bits are exact fixed-point numbers."""
    info = jnp.finfo(q.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    half = (info.maxexp - 2) << info.nmant
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(q), integer)
    return jnp.clip(bits, half, half + (1 << info.nmant)) - half, info.nmant - _TABLE_BITS


def _step(lams: Any) -> Any:
    return (lams[-1] - lams[0]) / max(lams.size - 1, 1)


def evenly_spaced(lams: Any) -> Any:
    """For a rising grid, of NumPy's or JAX's."""
    step, eps = _step(lams), jnp.finfo(lams.dtype).eps
    exact = lams[0] + step * np.arange(lams.size, dtype=lams.dtype)
    return (abs(lams - exact) <= 2 * eps * lams).all() & (step > 1e3 * eps * lams[-1])


def _spacing(lams: Array, even: bool) -> tuple[Array, Array]:
    return lams[0], jnp.where(even or evenly_spaced(lams), 1 / _step(lams), 0)


def make_knots(lams: Array, even: bool = False) -> Knots:
    """Prepare a Λ grid, in any order and with any spacing; `even` promises even steps."""
    knots = switch(jax.lax.stop_gradient(lams))
    ordered = jnp.sort(knots)
    position, shift = _fixed_point(ordered)
    starts = jnp.arange((1 << _TABLE_BITS) + 1, dtype=position.dtype) << shift
    inside = add_at(jnp.zeros_like(starts), position >> shift, jnp.ones_like(position))
    before = inside.cumsum(dtype=position.dtype) - inside
    # Adding q's position to an entry carries into the count exactly when q passes the knot.
    last = starts + (1 << shift) - 1
    knot = jnp.where(inside > 0, position[jnp.minimum(before, lams.size - 1)], last)
    # Equal knots are passed together, so they need no further search.
    distinct = position[before + inside - 1] > knot
    table = (before << shift) + (1 << shift) - 1 - knot
    lower = jnp.concatenate([jnp.full(1, -jnp.inf, lams.dtype), ordered])
    passed = lower[:, None] >= knots
    return Knots(
        jnp.concatenate([ordered, jnp.full(1, jnp.inf, lams.dtype)]),
        None if even else table,
        jnp.where(distinct, inside, 1).max(),
        jnp.searchsorted(ordered, lower, "right", method="scan_unrolled").astype(jnp.int32),
        _spacing(jnp.sort(jax.lax.stop_gradient(lams)), even),
        jnp.where(passed, finite(lams), 1 / lams),
        jnp.where(passed, 1 - finite(lams), 0),
    )


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _at_least(x: Array, least: float) -> Array:
    """`maximum` without its care for NaN, which doubles the instructions."""
    return jnp.where(x > least, x, least)


def _nearest(x: Array, most: int) -> Array:
    """The nearest integer in [0, most], read from the low bits of a large float.

    XLA's own conversion guards each value against overflow, and is much slower.
    """
    info, x = jnp.finfo(x.dtype), _at_least(x, 0)
    large = jnp.where(x < most, x, most) + 2.0**info.nmant
    bits = jax.lax.bitcast_convert_type(large, jnp.dtype(f"int{info.bits}")).astype(jnp.int32)
    return bits if info.nmant >= 32 else bits & (1 << info.nmant) - 1


class Binned(NamedTuple):
    """Lists of terms after the inner layer, in the lower map's orientation on either side.

    Attributes:
        slot: position in a flat [list, side, Γ, bin] histogram.
        value: the term's score under the inner layer alone.
    """

    slot: Int[Array, "t m G"]
    value: Float[Array, "t m G"]


def _orient(terms: Terms) -> tuple[Array, Array, Array, tuple[Array, ...], tuple[Array, ...]]:
    """The binned side, p and 1 - p on it, and the score's coefficients in each of those."""
    level, residual, propensity_residual = (
        jnp.zeros((), terms.p.dtype) if x is None else x for x in terms[2:]
    )
    upper = terms.p < 0.5
    p = jnp.where(upper, 1 - terms.p, terms.p)
    r = jnp.where(upper, terms.p, 1 - terms.p)
    residual = jnp.where(upper, -residual, residual)

    def first_piece(x: Array, residual: Array) -> tuple[Array, Array]:
        scale = level * x + residual
        return scale * terms.e + x * propensity_residual, scale * (
            1 - terms.e
        ) - x * propensity_residual

    return upper, p, r, first_piece(p, residual), first_piece(r, -residual)


def linear_side(terms: Terms) -> list[list[Float[Array, "t m"]]]:
    """Each term's inner score where it is not binned, as `[side][0] + [side][1] / Γ`."""
    upper, _, _, _, tail = _orient(terms)
    return [[jnp.where(side, part, 0) for part in tail] for side in (upper, ~upper)]


def with_bins(use: Callable[[Binned], Sums], terms: Terms, gammas: Array, knots: Knots) -> Sums:
    """Apply the inner layer to [t, m] terms, find each one's bin, and hand them to `use`."""
    e, level = terms.e, 0 if terms.level is None else terms.level
    upper, p, r, head, tail = _orient(terms)
    inverse, switches, steep = 1 / gammas, switch(gammas), finite(gammas)

    def piecewise(p: Array, *coefficients: Array) -> Array:
        a0, a1, b0, b1 = (c[..., None] for c in coefficients)
        return jnp.where(p[..., None] <= switches, a0 + a1 * inverse, b0 - b1 * steep)

    def inner_layer() -> Array:
        return jax.lax.stop_gradient(piecewise(p, p * e, p * (1 - e), 1 - r * e, r * (1 - e)))

    def first_slot() -> Array:
        group = 2 * jnp.arange(p.shape[0], dtype=jnp.int32)[:, None] + upper
        bins = knots.ordered.size
        return (group * gammas.size * bins)[..., None] + jnp.arange(gammas.size, dtype="i4") * bins

    def by_formula() -> Array:
        # 1 - q, and a little more. All that can be is done once for a row, and not for each Γ.
        inside, left, tie = jnp.minimum(p, 1), jnp.maximum(r, 0), tie_width(p)
        lines = 1 - inside * e + tie, inside * (e - 1), left * e + tie, left * (e - 1)
        rest, (first, density) = jax.lax.stop_gradient(piecewise(p, *lines)), knots.spacing
        return _nearest(density / rest + (0.5 - (first + 1) * density), knots.ordered.size - 1)

    def by_table() -> Array:
        assert knots.table is not None
        position, shift = _fixed_point(inner_layer())
        entry = _take(knots.table, (position >> shift).astype(jnp.int32))
        return ((entry + position) >> shift).astype(jnp.int32)

    def past_crowded_knots() -> Array:
        def pass_knot(_: Array, found: Array) -> Array:
            return found + (inner_layer() > _take(knots.ordered, found))

        return jax.lax.fori_loop(1, knots.crowding, pass_knot, _take(knots.past_ties, by_table()))

    def by_search() -> Array:
        return jnp.searchsorted(knots.ordered, inner_layer(), method="scan_unrolled").astype(
            jnp.int32
        )

    def binned(find: Callable[[], Array]) -> Binned:
        return Binned(first_slot() + find(), piecewise(p, *head, level - tail[0], tail[1]))

    if hardware.accelerated():  # There a loop or a branch would wait for the device.
        return use(binned(by_search))
    # The branch also stops XLA from fusing this arithmetic into the scatter's flattening,
    # which would not vectorise and takes ten times as long.
    ways = [partial(binned, find) for find in (by_formula, by_table, past_crowded_knots)]
    if knots.table is None:  # It always takes the first way.
        nothing = partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(ways[0]))
        return use(jax.lax.cond(knots.spacing[1] > 0, ways[0], nothing))
    crowded = (knots.crowding > 1) | (jnp.diff(knots.past_ties) != 1).any()
    return use(jax.lax.switch(jnp.where(knots.spacing[1] > 0, 0, 1 + crowded), ways))


def add_at(sums: Array, slot: Array, values: Array) -> Array:
    """`sums.at[slot].add(values)`, for slots that are in range."""
    kept = sums.shape[1:]
    # This is the form that XLA rewrites scatters to; any other costs a copy of both inputs.
    axes = jax.lax.ScatterDimensionNumbers(tuple(range(1, len(kept) + 2)), (), (0,))
    flat = slot.reshape(-1, 1), values.reshape(-1, 1, *kept)
    return jax.lax.scatter_add(sums, *flat, axes, mode="promise_in_bounds")


def bin_sums(
    terms: Terms, so_far: dict[str, Array], gammas: Array, knots: Knots
) -> dict[str, Array]:
    """Sums over each of t lists of terms, added to those `so_far`, which may be none."""
    shape = (terms.p.shape[0], 2, gammas.size, knots.ordered.size)
    level = None if terms.level is None else jnp.broadcast_to(terms.level, terms.p.shape)

    def histograms(slot: Array, **parts: Array) -> dict[str, Array]:
        empty = partial(jnp.zeros, math.prod(shape))
        return {k: add_at(so_far.get(k, empty(v.dtype)), slot, v) for k, v in parts.items()}

    def fill(binned: Binned) -> dict[str, Array]:
        slot, value = binned
        if level is None:
            return histograms(slot, value=value)
        weight = jnp.broadcast_to(level[..., None], value.shape).astype(value.dtype)
        if hardware.accelerated():
            return histograms(slot, value=value, level=weight)
        # On a CPU one scatter of pairs costs little more than one of single numbers.
        return histograms(slot, both=jax.lax.complex(value, weight))

    plain = {"linear": jnp.array(jax.tree.map(row_sums, linear_side(terms)))}
    if terms.level is not None:
        plain["total"] = jnp.broadcast_to(row_sums(terms.level), shape[:1])
    plain = {name: so_far.get(name, 0) + sums for name, sums in plain.items()}
    return so_far | with_bins(fill, terms, gammas, knots) | plain


def _by_product(bins: list[Array], knots: Knots) -> Array:
    readout = jnp.concatenate([knots.slope, knots.offset][: len(bins)])
    return jnp.moveaxis(matmul(jnp.concatenate(bins, -1), readout), -1, 0)


def _by_suffix_sums(bins: list[Array], knots: Knots) -> Array:
    """The same, with L times less arithmetic but in L steps."""
    lists = jnp.stack([part.reshape(-1, part.shape[-1]).T for part in bins], 1)
    gentle = knots.slope[0]

    def step(past: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        row, factors = now
        past += row
        return past, reduce(jnp.add, jnp.unstack(past * factors[: len(bins), None]))

    hinges = jnp.stack([knots.slope[-1] - gentle, knots.offset[-1]], 1)
    past, found = jax.lax.scan(step, jnp.zeros_like(lists[0]), (lists[1:], hinges), reverse=True)
    found += gentle[:, None] * (past[0] + lists[0, 0])
    return found.reshape(-1, *bins[0].shape[:-1])


def read_bins(sums: dict[str, Array], gammas: Array, knots: Knots) -> Float[Array, "L t 2 G"]:
    """From `bin_sums` to both sides over the whole grid. The knots must be of rising Λ."""
    bins = [sums[name] for name in ("value", "level") if name in sums]
    if "both" in sums:
        bins = [sum(bins, sums["both"].real), sums["both"].imag]
    bins = [part.reshape(-1, 2, gammas.size, knots.ordered.size) for part in bins]
    total = sums["total"][:, None, None] if "total" in sums else 0
    linear = jnp.moveaxis(sums["linear"], -1, 0)
    lower = (linear[..., :1] + linear[..., 1:] / gammas) * knots.slope[0, :, None, None, None]
    lower += (_by_product if hardware.accelerated() else _by_suffix_sums)(bins, knots)
    return jnp.where(jnp.arange(2)[:, None] == 0, lower, total - lower)
