"""Bounds and limits for means and risks, and for contrasts of them between the arms.

Arrays run over [arm, lower or upper, pair].
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...runtime.arrays import Array, constant, dot, namespace
from ..process.curves import Interval, Pairs, Query
from ..process.evaluation_points import crossed, uncross
from ..process.functionals import Functional
from ..process.quantile_noise import by_pairs, envelope_slope, norm, per, skewness
from ..process.rows import Process
from .critical import critical_values, normal_critical, pooled_freedom, student, tail_freedom
from .draws import Draws
from .refits import Sums
from .score_limits import Spread, difference_limit, make_spread

SCALES = ("difference", "ratio", "odds")
_OUTWARD = constant([[-1], [1]])


class Contrast(NamedTuple):
    """`signs[0]·g(control) + signs[1]·g(treated)`, with g the identity, log or log odds."""

    what: Functional
    scale: str = "difference"
    signs: tuple[int, int] = (-1, 1)

    def link(self, value: Array) -> Array:
        if self.scale == "difference":
            return value
        xp, value = namespace(value), value.clip(0, 1)
        return xp.log(value if self.scale == "ratio" else value / (1 - value))

    def report(self, value: Array) -> Array:
        """From g's scale to the user's."""
        return value if self.scale == "difference" else namespace(value).exp(value)

    def internal(self, value: Array) -> Array:
        return value if self.scale == "difference" else namespace(value).log(value)

    def aligned(self, by_bound: Array) -> Array:
        """[arm, end, ...]: a contrast's lower end takes the upper bound of what it subtracts."""
        parts = [v[:: sign or 1] for v, sign in zip(by_bound, self.signs, strict=True)]
        return namespace(by_bound).stack(parts)

    def slopes(self, arms: Array) -> Array:
        """The contrast's derivative in each arm's value, or one person from 0; [arm, end, P]."""
        person = self.what.grain[:, None, None].clip(1e-6, 0.5)
        value = self.aligned(arms).clip(person, 1 - person)
        slope = {"difference": 1 + 0 * value, "ratio": 1 / value, "odds": 1 / (value - value**2)}
        return slope[self.scale] * np.array(self.signs)[:, None, None]

    def of(self, arms: Array) -> Array:
        """[end, P]. Where it has no value, as for 0/0, the end is unbounded."""
        parts = zip(self.signs, self.link(self.aligned(arms)), strict=True)
        xp, total = namespace(arms), sum(sign * part for sign, part in parts if sign)
        return xp.where(xp.isnan(total), _OUTWARD * np.inf, total)


def each_arm(what: Functional) -> list[Contrast]:
    return [Contrast(what, signs=signs) for signs in ((1, 0), (0, 1))]


def _holding(ends: Array, inner: Array, pairs: Pairs) -> Array:
    """[..., lower or upper, P], widened where needed to hold `inner`, the value at (1, 1)."""
    xp = namespace(ends, inner)
    widened = _OUTWARD * xp.maximum(_OUTWARD * ends, _OUTWARD * inner)
    return xp.where(pairs.unbiased, inner, widened)


def bounds(contrast: Contrast, arms: Array, pairs: Pairs) -> Array:
    """The contrast's bounds [end, P]."""
    return _holding(contrast.of(arms), contrast.of(contrast.what.origin), pairs)


class Noise(NamedTuple):
    """Of each end of a contrast, [end, P]. All of it varies smoothly with the pair.

    Attributes:
        fourth: the sum of the errors' fourth powers, in units of `se`.
        arm_se: [arm, end, P], on the arm's own scale; `study_se` is the study's part of it.
        skewness: likewise, of the study's errors.
        tails: each arm's part in the skewness of the contrast's own errors.
        correlation: between the arms.
    """

    se: Array
    fourth: Array
    arm_se: Array
    study_se: Array
    skewness: Array
    tails: Array
    correlation: Array


def _noise(process: Process, contrast: Contrast, parts: Array, slopes: Array) -> Noise:
    """From the arms' errors [arm, end, P, groups], which `slopes` have not yet multiplied."""
    design, unit, largest = process.errors.design, contrast.what.unit, abs(slopes).max(0)
    total = (parts * (slopes / largest)[..., None].astype(np.float32)).sum(0)
    study = parts[..., : design.sizes[0]]
    se, arm_se, study_se = norm(total), norm(parts), norm(study)
    standard = per(total[..., : design.groups], se[..., None].astype(np.float32))
    squares, own = standard**2, per(study, arm_se.max(0)[..., None].astype(np.float32)) ** 2
    # What the arms' errors share cancels in the contrast, and its skewness with it.
    cubes = (squares * standard)[..., : design.sizes[0]] / (own.sum(0) + 1e-30)
    return Noise(
        se * largest * unit,
        dot(squares, squares),
        arm_se * unit,
        study_se * unit,
        skewness(study, arm_se),
        dot(own, cubes[None]),
        per(per(dot(parts[0], parts[1]), arm_se[0]), arm_se[1]),
    )


def draw(
    draws: Draws | None, process: Process, contrast: Contrast, arms: Array, pairs: Pairs
) -> tuple[Noise, Array]:
    """The noise, and if there are `draws`, standardised errors [end, P, draws].

    Refits give only the errors' sizes.
    """
    slopes, multipliers = contrast.slopes(arms), draws is not None and draws.refits is None
    unit = contrast.what.unit

    def some(index: Any) -> tuple[Noise, Array]:
        parts = contrast.aligned(contrast.what.errors(process, pairs.take(index)))
        noise = _noise(process, contrast, parts, slopes[..., index])
        if draws is None or not multipliers:
            return noise, None
        drawn = (draws.multiply(parts) * slopes[..., index, None]).sum(0)
        return noise, per(drawn, noise.se[..., None] / unit).swapaxes(1, 2)

    count = draws.count if draws else 0
    noise, errors = by_pairs(process, some, pairs.gamma.size, 4, count, -1)
    if draws is None or multipliers:
        return noise, None if errors is None else errors.swapaxes(1, 2)

    def deviation(drawn: Sums, scale: float) -> Array:
        change = contrast.aligned(contrast.what.of(uncross(drawn.points)) - arms)
        return per(scale * abs((change * slopes).sum(0)) / unit, noise.se / unit)

    return noise, draws.refit(deviation, crossed(*pairs, contrast.what.evaluation_points))


def _spread(
    process: Process, contrast: Contrast, arms: Array, pairs: Pairs, noise: Noise
) -> Spread:
    """[arm, end, P], in the functional's unit."""
    xp, what = namespace(arms, noise), contrast.what
    (low, high), centre = what.span / what.unit, what.origin / what.unit
    value, centre = (
        _holding(arms / what.unit, centre, pairs).clip(low, high),
        centre.clip(low, high),
    )
    reach = xp.stack([centre - low, high - centre])
    reach = xp.where(what.share, reach, what.reach[:, :, None, None] / what.unit)
    # A person far below, or far above, meets the envelope at one of its ends.
    levels = (xp.where(what.share, (value - low) / (high - low), end) for end in (1, 0))
    slope = xp.stack(
        [contrast.aligned(envelope_slope(process, v[..., None], pairs)[..., 0]) for v in levels]
    )
    value, se = contrast.aligned(value), noise.arm_se / what.unit
    room, skew = xp.stack([value - low, high - value]), noise.skewness * se
    spread = partial(make_spread, value, se**2, room=room, reach=reach, slope=slope)
    either = (spread(skew=s, grain=what.grain[:, None, None]) for s in (skew, None))
    return jax.tree.map(partial(xp.where, what.share), *either)


def _freedom(process: Process, study: Array, total: Array) -> Array:
    """Welch's, from standard errors."""
    unit = total + 1e-30
    return pooled_freedom(process.sizes, (study / unit) ** 2, (total / unit) ** 2)


def mean_freedom(process: Process, contrast: Contrast, noise: Noise) -> Array:
    """The degrees of freedom of a mean's error, fewer if a few large errors dominate."""
    study = np.abs(contrast.signs)[:, None, None] * noise.study_se
    return namespace(noise).minimum(_freedom(process, study, noise.se), tail_freedom(noise.fourth))


def _long_tail_width(
    process: Process, contrast: Contrast, noise: Noise, critical: Array, direction: Array
) -> Array:
    """For a mean, whose outcome may have a long tail.

    That makes a studentized mean fall short on its side, so the limit there is moved by the
    first Edgeworth term. It is doubled, since the samples that miss are those that show least
    of the tail. The other limit is not pulled in.
    """
    xp = namespace(noise)
    tail = xp.maximum(direction * noise.tails, 0).sum(0)
    edgeworth = xp.where(tail > 0, tail * (2 * critical**2 + 1) / 3, 0)
    multiple = student(critical, mean_freedom(process, contrast, noise))
    unknown = contrast.aligned(contrast.what.unknown)[np.flatnonzero(contrast.signs)].sum(0)
    return noise.se * (multiple + edgeworth) + unknown[1 * (direction > 0)]


def limits(
    process: Process,
    contrast: Contrast,
    arms: Array,
    pairs: Pairs,
    noise: Noise,
    critical: Array,
    inward: bool = False,
) -> Array:
    """[end, P] on g's scale: limits outside the bounds, or inside them."""
    xp, what, direction = namespace(arms, noise), contrast.what, _OUTWARD * (-1 if inward else 1)
    spread, slopes = _spread(process, contrast, arms, pairs, noise), abs(contrast.slopes(arms))
    # People who were not seen belong to the study's part of the variance.
    unseen = slopes**2 * (spread.floored - (noise.arm_se / what.unit) ** 2).clip(0)
    study = xp.sqrt((slopes * noise.study_se / what.unit) ** 2 + unseen)
    total = xp.sqrt((noise.se / what.unit) ** 2 + unseen.sum(0))
    # A few large errors cost degrees of freedom, but for what the score limit already allows them.
    skewed = (noise.skewness**2 * (slopes * noise.arm_se / (noise.se + 1e-30)) ** 4).sum(0)
    excess = (noise.fourth - skewed).clip(0) * (noise.se / what.unit / (total + 1e-30)) ** 4
    multiple = student(critical, xp.minimum(_freedom(process, study, total), tail_freedom(excess)))
    if 0 in contrast.signs:
        moved = spread.value + spread.distance(direction * multiple)
        found = moved[contrast.signs.index(1)] * what.unit
    else:
        covariance = noise.correlation * (noise.arm_se / what.unit).prod(0)
        found = difference_limit(
            spread, covariance, multiple, direction, lambda v: contrast.link(v * what.unit), slopes
        )
    inner = direction * bounds(contrast, arms, pairs)
    width = _long_tail_width(process, contrast, noise, critical, direction)
    least = xp.where(what.share, inner, xp.where(xp.isnan(width), xp.inf, inner + width))
    return direction * xp.maximum(direction * found, least)


def alone(draws: Draws, errors: Array, alpha: float, count: int) -> Array:
    """The critical values [end, P] that make each limit one-sided at α/2."""
    if draws.refits is None:
        return np.full((2, count), normal_critical(alpha))
    found = critical_values(errors.reshape(-1, draws.count), alpha).reshape(2, -1)
    # Resamples cannot show events that the sample lacks, so they may only widen the limits.
    return found.clip(normal_critical(alpha))


def intervals(
    draws: Draws, process: Process, contrasts: list[Contrast], query: Query, joint: bool
) -> Interval:
    """Bounds and limits [2, contrast, P] on the user's scale; `joint` covers all at once."""
    xp, pairs, found, values = namespace(process.table), query.pairs, [], {}
    for contrast in contrasts:
        if id(contrast.what) not in values:
            values[id(contrast.what)] = contrast.what.on_grid(process, query)
        arms, wanted = values[id(contrast.what)], joint or draws.refits is not None
        noise, errors = draw(draws if wanted else None, process, contrast, arms, pairs)
        found.append((arms, noise, errors))
    together = 0.0
    if joint:
        lower, upper = xp.concatenate([errors for *_, errors in found], 1)
        outward = xp.maximum(lower, -upper if draws.refits is None else upper)
        together = critical_values(outward, query.alpha, True)[0]
    results = []
    for contrast, (arms, noise, errors) in zip(contrasts, found, strict=True):
        critical = xp.maximum(alone(draws, errors, query.alpha, pairs.gamma.size), together)
        outer = limits(process, contrast, arms, pairs, noise, critical)
        both = xp.stack([bounds(contrast, arms, pairs), outer])
        low, high = contrast.what.span
        if 0 in contrast.signs:
            both = both.clip(low, high)
        elif contrast.scale == "difference":
            both = both.clip(low - high, high - low)
        results.append(contrast.report(both))
    return Interval(*xp.stack(results, 2))
