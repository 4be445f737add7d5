"""Bounds and limits for means and risks, and for contrasts of them between the arms.

Arrays run over [arm, lower or upper, pair].
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, in_chunks
from . import evaluate
from .critical import critical_values, normal_critical, pooled_freedom, student, tail_freedom
from .curves import ORIGIN, Interval, Pairs, Query, around, curves_at, widen
from .dense import grid_sums
from .draws import Draws
from .evaluate import RUN
from .functionals import Functional
from .local import dot, pairs_at_once, per
from .points import crossed, uncross
from .process import Process

SCALES = ("difference", "ratio", "odds")
_UNSEEN_PEOPLE = 3.6  # With no events in n, this gives about the exact limit, 3.7/n.


def values_at(process: Process, what: Functional, pairs: Pairs) -> np.ndarray:
    """Each arm's bounds at a list of pairs."""
    return np.asarray(
        what.by_bound(what.offset + curves_at(process, pairs, what.spots) @ what.weight)
    )


def values(process: Process, what: Functional, query: Query) -> np.ndarray:
    """The same over the query's grid."""
    arm, spot = np.indices((2, what.weight.size)).reshape(2, -1)
    found = grid_sums(process, arm, what.spots.take(spot), query.gammas, query.lams)
    found = found.reshape(2, what.weight.size, 2, -1)
    return np.asarray(what.by_bound(what.offset + np.einsum("j,ajsp->asp", what.weight, found)))


def _errors(process: Process, what: Functional, pairs: Pairs) -> np.ndarray:
    count = what.weight.size
    length = 1 if count == 1 else -(-count // RUN) * RUN
    points = crossed(*pairs, what.spots.take(np.minimum(np.arange(length), count - 1)))
    factor = np.tile(np.pad(what.weight, (0, length - count)), 2) / what.unit
    return np.asarray(
        what.by_bound(uncross(evaluate.influence(process, points, factor, length))[:, :, :, 0])
    )


class Contrast(NamedTuple):
    """`signs[0]·g(control) + signs[1]·g(treated)`, with g the identity, log or log odds."""

    what: Functional
    scale: str = "difference"
    signs: tuple[int, int] = (-1, 1)

    def link(self, value: Array) -> Array:
        if self.scale == "difference":
            return value
        value = np.clip(np.round(value, 12), 0, 1)
        return np.log(value if self.scale == "ratio" else value / (1 - value))

    def report(self, value: Array) -> Array:
        """From g's scale to the user's."""
        return value if self.scale == "difference" else np.exp(value)

    def internal(self, value: float) -> float:
        return value if self.scale == "difference" else float(np.log(value))

    def aligned(self, by_bound: Array) -> Array:
        """[arm, end, ...]: a contrast's lower end takes the upper bound of what it subtracts."""
        return np.stack([v[:: sign or 1] for v, sign in zip(by_bound, self.signs, strict=True)])

    def slopes(self, arms: np.ndarray) -> np.ndarray:
        """The contrast's derivative in each arm's value, [arm, end, P]."""
        value = self.aligned(arms).clip(1e-9, 1 - 1e-9)
        slope = {"difference": 1 + 0 * value, "ratio": 1 / value, "odds": 1 / (value - value**2)}
        return np.asarray(slope[self.scale] * np.array(self.signs)[:, None, None])

    def of(self, arms: np.ndarray) -> np.ndarray:
        """[end, P]. Where it has no value, as for 0/0, the end is unbounded."""
        parts = zip(self.signs, self.link(self.aligned(arms)), strict=True)
        total = sum(sign * part for sign, part in parts if sign)
        return np.where(np.isnan(total), np.array([[-np.inf], [np.inf]]), total)


def bounds(process: Process, contrast: Contrast, arms: np.ndarray, pairs: Pairs) -> np.ndarray:
    """The contrast's bounds [end, P], widened where needed to hold its value at (1, 1)."""
    what, unbiased = contrast.what, (pairs.gamma == 1) & (pairs.lam == 1)
    key = repr((what.offset, what.spots.high.tobytes(), what.weight.tobytes()))
    if key not in process.kept:
        process.kept[key] = values_at(process, what, ORIGIN)[:, [0, 0]]
    origin, raw = contrast.of(process.kept[key]), contrast.of(arms)
    ordered = np.stack([np.minimum(raw[0], origin[0]), np.maximum(raw[1], origin[1])])
    return np.where(unbiased, origin, ordered)


class Noise(NamedTuple):
    """Of each end of a contrast, [end, P].

    Attributes:
        tails: [down or up, end, P], the skewness of each arm that has a long tail that way.
    """

    se: Array
    freedom: Array
    tails: Array


def _noise(process: Process, contrast: Contrast, parts: np.ndarray, slopes: np.ndarray) -> Noise:
    """From the arms' errors [arm, end, P, groups], which `slopes` have not yet multiplied."""
    sizes, what, source = process.sizes, contrast.what, process.errors.design.sizes[0]
    largest = np.abs(slopes).max(0)
    parts = parts * (slopes / largest)[..., None].astype(np.float32)
    total, study = parts.sum(0), parts[..., :source]
    # A rare event may be absent from an arm by chance, so its variance is that of a few people's.
    least = (
        _UNSEEN_PEOPLE
        * (slopes / largest * what.jump / what.unit * sizes.grain[:, None, None]) ** 2
    )
    unseen = np.maximum(least - dot(study, study), 0)
    variance = dot(total, total) + unseen.sum(0)
    se = np.sqrt(variance)
    freedom = pooled_freedom(sizes, dot(study, study) + unseen, variance)
    squares = per(total[..., : process.errors.design.groups], se[..., None].astype(np.float32)) ** 2
    freedom = np.minimum(freedom, tail_freedom(dot(squares, squares)))
    scaled = per(study, se[..., None].astype(np.float32))
    skew = dot(scaled**2, scaled)
    tails = np.stack([np.maximum(sign * skew, 0).sum(0) for sign in (-1, 1)])
    return Noise(se * largest * what.unit, freedom, tails)


def draw(
    draws: Draws | None, process: Process, contrast: Contrast, arms: np.ndarray, pairs: Pairs
) -> tuple[Noise, Array]:
    """The noise, and if there are `draws`, standardised errors [end, P, draws].

    Refits give only the errors' sizes.
    """
    slopes, multipliers = contrast.slopes(arms), draws is not None and draws.refits is None

    def some(index: slice) -> tuple[Noise, Array]:
        parts = contrast.aligned(_errors(process, contrast.what, pairs.take(index)))
        noise = _noise(process, contrast, parts, slopes[..., index])
        if draws is None or not multipliers:
            return noise, None
        drawn = (draws.multiply(parts) * slopes[..., index, None]).sum(0) * contrast.what.unit
        return noise, (drawn / (noise.se[..., None] + 1e-300)).swapaxes(1, 2)

    most = pairs_at_once(
        process, 4 * -(-contrast.what.weight.size // RUN), draws.count if draws else 0
    )
    noise, errors = in_chunks(some, pairs.gamma.size, most, -1)
    if draws is None or multipliers:
        return noise, None if errors is None else errors.swapaxes(1, 2)

    def deviation(drawn: Process, scale: float) -> Array:
        change = contrast.aligned(values_at(drawn, contrast.what, pairs) - arms)
        return scale * np.abs((change * slopes).sum(0)) / (noise.se + 1e-300)

    return noise, draws.refit(deviation)


def limits(
    contrast: Contrast, found: np.ndarray, noise: Noise, critical: Array, inward: bool = False
) -> np.ndarray:
    """Limits outside the bounds `found`, or inside them.

    A long tail makes a studentized mean fall short on that side, so the limit there is moved
    by the first Edgeworth term. That is doubled, since the samples that miss are those that
    show least of the tail. The other limit is not pulled in.
    """
    tail = noise.tails[[1, 0] if inward else [0, 1], [0, 1]]
    edgeworth = np.where(tail > 0, tail * (2 * critical**2 + 1) / 3, 0)
    unknown = contrast.aligned(contrast.what.unknown)[np.flatnonzero(contrast.signs)].sum(0)
    unknown = unknown[:: -1 if inward else 1, None]
    width = noise.se * (student(critical, noise.freedom) + edgeworth) + unknown
    width = np.where(np.isnan(width), np.inf, width)
    if not inward:
        return np.asarray(widen(found, width))
    return np.asarray(widen(found[::-1], width[::-1])[::-1])


def alone(draws: Draws, errors: Array, alpha: float, count: int) -> np.ndarray:
    """The critical values [end, P] that make each limit one-sided at α/2."""
    if draws.refits is None:
        return np.full((2, count), normal_critical(alpha))
    return np.asarray(critical_values(errors.reshape(-1, draws.count), alpha).reshape(2, -1))


def intervals(
    draws: Draws, process: Process, contrasts: list[Contrast], query: Query, joint: bool
) -> Interval:
    """Bounds and limits [2, contrast, P] on the user's scale; `joint` covers all at once."""
    pairs, found, known = query.pairs, [], {}
    for contrast in contrasts:
        if id(contrast.what) not in known:
            known[id(contrast.what)] = values(process, contrast.what, query)
        arms, wanted = known[id(contrast.what)], joint or draws.refits is not None
        noise, errors = draw(draws if wanted else None, process, contrast, arms, pairs)
        found.append((bounds(process, contrast, arms, pairs), noise, errors))
    together = 0.0
    if joint:
        lower, upper = np.concatenate([errors for *_, errors in found], 1)
        outward = np.maximum(lower, -upper if draws.refits is None else upper)
        together = critical_values(outward, query.alpha, True)[0]
    results = []
    for contrast, (inner, noise, errors) in zip(contrasts, found, strict=True):
        critical = np.maximum(alone(draws, errors, query.alpha, pairs.gamma.size), together)
        both = np.array(around(inner, limits(contrast, inner, noise, critical)))
        low, high = contrast.what.span
        if 0 in contrast.signs:
            both = both.clip(low, high)
        elif contrast.scale == "difference":
            both = both.clip(low - high, high - low)
        results.append(contrast.report(both))
    return Interval(*np.stack(results, 2))
