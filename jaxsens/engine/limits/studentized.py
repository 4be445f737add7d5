"""The default band for quantiles. docs/inference.md describes the same four steps.

If a curve is at least τ at its true quantile q, then its estimate there is at least
τ − t·se, where t is that point's standardised error. So q is no less than where the
estimate reaches τ − t·se, and likewise from above. An end of the hull is a gap between two
quantiles, and the two share one allowance for error.

1. `measure` the noise at the two thresholds around each estimated quantile.
2. `make_scales` judges each gap smooth, or rough if an atom is near.
3. `statistics` gives each gap's error in a draw, on the side that a limit needs.
4. `effect_limits` moves each curve by its share of the critical value, and inverts it.
"""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.arrays import Array, constant, dot, namespace, take_in_rows
from ...runtime.control import maybe
from ..process import evaluate, inversion
from ..process.curves import Estimate, Interval, around, ends, from_gaps, hull, least_difference
from ..process.inversion import ARMS
from ..process.quantile_noise import (
    by_pairs,
    errors_near,
    local_shape,
    norm,
    per,
    points_near,
    row_step,
)
from ..process.rows import Process
from .critical import (
    arm_freedom,
    critical_values,
    normal_critical,
    pooled_freedom,
    student,
    tail_freedom,
)
from .draws import Draws
from .refits import Sums

_FLOOR_ROWS = 2.0
_SMALL_ATOM = 0.25  # In standard errors; smaller ties count as continuous.
_WITHIN_REACH = 3.5  # In standard errors; a threshold further from τ cannot mislead.
# A length in the plane is about this much above the normal value that is as rare.
_ROUGH_EXCESS = 0.4
_BRACKETS = constant([-1, 0])
_ANGLES = tuple(np.linspace(0, np.pi / 2, 33))


class Noise(NamedTuple):
    """At each quantile bound, [arm, side, P, T]. It varies smoothly with the pair.

    Attributes:
        se: the curve's standard error.
        source_se: the part of it that is the study's.
        fourth: the sum of the study's errors' fourth powers, in units of that part.
        correlation: with the other quantile of its gap.
    """

    se: Array
    source_se: Array
    fourth: Array
    correlation: Array


class Scales(NamedTuple):
    """How each gap's error is judged.

    Attributes:
        se: each curve's, [arm, side, P, T], with its floor.
        slope: of a smooth gap's standardised error in each curve's error.
        shift: how far each curve moves, for each unit of a smooth gap's critical value.
        in_reach: whether each of the two thresholds around the quantile is near τ, [..., 2].
        smooth: [end, P, T].
        freedom: likewise, the degrees of freedom of the gap's standard error.
    """

    se: Array
    slope: Array
    shift: Array
    in_reach: Array
    smooth: Array
    freedom: Array


class Statistics(NamedTuple):
    """Standardised errors in each draw.

    Attributes:
        outward: [end, P, T, draws], errors that make a gap too large, and the hull too narrow.
        inward: those that make it too small.
    """

    outward: Array
    inward: Array


def _partner(values: Array) -> Array:
    """From [arm, side, ...], the same for the other quantile of each one's gap."""
    return values[::-1, ::-1]


def _at_brackets(fitted: Estimate) -> Array:
    """The sorted curves on either side of each crossing, [arm, side, P, T, 2]."""
    place = (fitted.crossing[..., None] + _BRACKETS).clip(0, fitted.curves.shape[-1] - 1)
    flat = place.reshape(*place.shape[:3], -1)
    return take_in_rows(fitted.ordered, flat).reshape(place.shape)


def _noise(process: Process, errors: Array) -> Noise:
    se, at = norm(errors), errors[..., 1, :]
    source = norm(errors[..., : process.errors.design.sizes[0]])
    correlation = per(per(dot(at, _partner(at)), se[..., 1]), _partner(se[..., 1]))
    squares = (
        per(at[..., : process.errors.design.sizes[0]], source[..., 1:].astype(np.float32)) ** 2
    )
    return Noise(se.max(-1), source.max(-1), dot(squares, squares), correlation.clip(-1, 1))


def measure(process: Process, fitted: Estimate) -> Noise:
    """Step 1."""

    def some(pairs: Any) -> Noise:
        return _noise(process, errors_near(process, fitted.take(pairs), _BRACKETS))

    return by_pairs(process, some, fitted.pairs.gamma.size, 8 * fitted.taus.size, 0, 2)


def make_scales(process: Process, fitted: Estimate, noise: Noise) -> Scales:
    """Step 2."""
    xp, (sparsity, atom) = namespace(process.table), local_shape(process, fitted)
    # With almost no rows beyond a threshold, the residuals understate the variance.
    source = xp.maximum(noise.source_se, _FLOOR_ROWS * row_step(process, fitted.taus, fitted.pairs))
    se = xp.sqrt(xp.maximum(noise.se**2 - noise.source_se**2, 0) + source**2) + 1e-9
    rough = (atom > _SMALL_ATOM * se) | (sparsity == 0)
    smooth = ~(rough | _partner(rough))
    # A rough gap has no density to go by, so its two curves count alike.
    sparsity = xp.where(smooth, sparsity, 1)
    own, measured = (sparsity * se) ** 2, sparsity * noise.se
    # Error that the two curves share, such as a small target's, cancels in the gap.
    shared = smooth * noise.correlation * measured * _partner(measured)
    variance = xp.maximum(own + _partner(own) - 2 * shared, 1e-4 * (own + _partner(own)))
    shift = xp.sqrt(variance) * own / (own + _partner(own)) / sparsity
    study = (sparsity * source) ** 2
    by_arm = xp.stack([xp.stack([study[0, 0], study[0, 1]]), xp.stack([study[1, 1], study[1, 0]])])
    between = xp.asarray(inversion.resolved(process.grid, ARMS, fitted.crossing))[..., None]
    distance = xp.abs(_at_brackets(fitted) - fitted.taus[:, None])
    in_reach = between | (distance <= _WITHIN_REACH * se[..., None])
    fourth = noise.fourth * ((sparsity * noise.source_se) ** 2 / variance) ** 2
    freedom = xp.minimum(
        pooled_freedom(process.sizes, by_arm, ends(variance)[1]), tail_freedom(sum(ends(fourth)))
    )
    return Scales(se, sparsity / xp.sqrt(variance), shift, in_reach, ends(smooth)[1], freedom)


def _standardised(errors: Array, scales: Scales) -> tuple[Array, Array]:
    """Each curve's largest error upward, and downward."""
    z = errors * (scales.in_reach / scales.se[..., None]).astype(errors.dtype)[..., None]
    return z.max(-2).clip(0), (-z.min(-2)).clip(0)


def _gap_errors(errors: Array, scales: Scales) -> Array:
    low, high = ends(errors[..., 1, :] * scales.slope.astype(errors.dtype)[..., None])
    return high - low


def statistics(errors: Array, scales: Scales, multiply: Any = lambda drawn: drawn) -> Statistics:
    """Step 3, from the curves' errors at the brackets: [arm, side, P, T, 2, draws].

    Or from the groups' errors, which `multiply` turns into draws.
    """
    if not maybe(~scales.smooth.all()):
        # A smooth gap is linear in the four errors, so they can be combined first.
        gap = multiply(_gap_errors(errors, scales))
        return Statistics(gap, -gap)
    xp, drawn, smooth = namespace(errors), multiply(errors), scales.smooth[..., None]
    (low_up, high_up), (low_down, high_down) = map(ends, _standardised(drawn, scales))
    gap = _gap_errors(drawn, scales)
    # A curve that errs upward puts its quantile too low.
    return Statistics(
        xp.where(smooth, gap, xp.sqrt(high_up**2 + low_down**2) - _ROUGH_EXCESS),
        xp.where(smooth, -gap, xp.sqrt(high_down**2 + low_up**2) - _ROUGH_EXCESS),
    )


def largest_error(errors: Array, scales: Scales, multiply: Any = lambda drawn: drawn) -> Array:
    """In place of `statistics`: [P, draws], the largest error of any one curve, either way."""
    return namespace(errors).maximum(*_standardised(multiply(errors), scales)).max((0, 1, 3))


def draw(
    draws: Draws, process: Process, fitted: Estimate, reduce: Any, statistic: Any = statistics
) -> tuple[Scales, Array]:
    """Steps 1 to 3. `reduce(statistics, pairs)` keeps part of some pairs, [P, ..., draws]."""
    xp = namespace(process.table)
    if draws.refits is not None:
        scales = make_scales(process, fitted, measure(process, fitted))
        points = points_near(process, fitted, _BRACKETS)
        centre = evaluate.sums(process, points)

        def deviation(drawn: Sums, scale: float) -> Array:
            change = scale * (drawn.points - centre).reshape(scales.in_reach.shape)
            # Both signs count: a small refit's own bias must not be mistaken for the estimate's.
            both = xp.stack([change, -change], -1)
            return reduce(statistic(both, scales), slice(None)).max(-1)

        return scales, draws.refit(deviation, points)

    def some(pairs: Any) -> tuple[Noise, Array]:
        part = fitted.take(pairs)
        errors = errors_near(process, part, _BRACKETS)
        noise = _noise(process, errors)
        found = statistic(errors, make_scales(process, part, noise), draws.multiply)
        return noise, reduce(found, pairs)[None, None]

    noise, kept = by_pairs(
        process, some, fitted.pairs.gamma.size, 8 * fitted.taus.size, draws.count, 2
    )
    return make_scales(process, fitted, noise), kept[0, 0]


def effect_limits(
    process: Process,
    fitted: Estimate,
    scales: Scales,
    critical: Array,
    alpha: float,
    inward: bool = False,
) -> Array:
    """Step 4: limits outside the hull's two ends, or inside them; [lower or upper, P, T]."""
    xp, least, taus = namespace(process.table), normal_critical(alpha), fitted.taus
    (low, high), (low_se, high_se) = ends(fitted.ordered), ends(scales.se)
    sign = -1 if inward else 1

    def gaps(low_move: Array, high_move: Array, interpolate: bool) -> Array:
        """With the two curves moved by [end, P, T, K] levels, the most extreme gap over K."""
        found = []
        for arm, curve, move, se, upward in (
            (ARMS[::-1, 0], low, -low_move, low_se, inward),
            (ARMS[:, 0], high, high_move, high_se, not inward),
        ):
            level = (taus[:, None] + sign * move).reshape(*move.shape[:2], -1)
            gentle = se if interpolate else None
            limit = inversion.limit(process.grid, arm, curve, level, gentle, upward)
            found.append(limit.reshape(move.shape))
        return sign * least_difference(sign * found[0], sign * found[1]).min(-1)

    # Draws are all zero where no row varies; the floor must still count.
    critical = critical[:, None]
    multiple = student(xp.maximum(critical, least), scales.freedom)
    low_move, high_move = ((multiple * shift)[..., None] for shift in ends(scales.shift))
    limit = gaps(low_move, high_move, True)
    if maybe(~scales.smooth.all()):
        # Any split of a radius between the two curves may be the true one; take the worst.
        radius = student(xp.maximum(critical + _ROUGH_EXCESS, least), scales.freedom)[..., None]
        moves = (
            radius * low_se[..., None] * np.cos(_ANGLES[:-1]),
            radius * high_se[..., None] * np.sin(_ANGLES[1:]),
        )
        limit = xp.where(scales.smooth, limit, gaps(*moves, False))
    estimated = from_gaps(hull(fitted))
    return from_gaps(xp.maximum(limit, estimated) if inward else xp.minimum(limit, estimated))


def outermost(found: Statistics, _: Any) -> Array:
    """The largest outward error at each pair."""
    return found.outward.max((0, 2))


def effects(
    draws: Draws, process: Process, fitted: Estimate, alpha: float, joint: bool
) -> Interval:
    """Bounds and limits for the quantile effect, [2, P, T]."""
    scales, largest = draw(draws, process, fitted, outermost)
    critical = critical_values(largest, alpha, joint)
    return Interval(hull(fitted), effect_limits(process, fitted, scales, critical, alpha))


def arm_quantiles(
    draws: Draws, process: Process, fitted: Estimate, alpha: float, joint: bool
) -> Interval:
    """Each quantile bound (twice) and its two limits, [2, arm, side, P, T]."""
    xp = namespace(process.table)
    scales, largest = draw(draws, process, fitted, lambda found, _: found, largest_error)
    critical = xp.maximum(critical_values(largest, alpha, joint), normal_critical(alpha))
    move = student(critical[:, None], arm_freedom(process.sizes)[:, None, None, None]) * scales.se
    limits = [
        inversion.limit(process.grid, ARMS, fitted.ordered, fitted.taus + s * move, None, s > 0)
        for s in (-1, 1)
    ]
    return around(xp.stack([fitted.quantiles] * 2), xp.stack(limits))
