"""A frontier's confidence sets, at a cost that follows its edge.

Hulls grow with Γ and Λ, so the sets can fail only where the true frontier runs. The critical
value is taken there alone. Standard errors vary smoothly, so they come from a coarse grid.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ...runtime.arrays import Array, cummax, matmul, namespace, unique
from ...runtime.control import each
from ..limits import contrasts, studentized, uniform, wald
from ..limits.contrasts import Contrast
from ..limits.critical import critical_values, normal_critical
from ..limits.draws import Draws
from ..limits.nesting import nested, rising
from ..limits.refits import Sums
from ..process.curves import (
    ORIGIN,
    Estimate,
    Pairs,
    Query,
    curves_at,
    hull,
    margin,
    read_curves,
)
from ..process.evaluation_points import at_thresholds, crossed, uncross
from ..process.rows import Process
from .screening import curves_near

_RAYS, _COARSE = 9, 7


class Margins(NamedTuple):
    """κ and its band, each [P, T].

    Attributes:
        bounds: the hull that κ comes from.
        alone: at each of the further pairs asked for, a critical value for that pair alone.
    """

    bounds: Array
    kappa: Array
    low: Array
    high: Array
    alone: Array = None


def edge_pairs(kappa: Array, query: Query) -> Array:
    """[ray, T]: along rays from (1, 1), the first pair that is broken, or else the last."""
    xp, shape = namespace(kappa), np.array([query.gammas.size, query.lams.size])
    angle = np.linspace(0, np.pi / 2, _RAYS)
    direction = np.stack([np.cos(angle), np.sin(angle)])
    tips = direction / direction.max(0) * (shape[:, None] - 1)
    g, k = np.round(tips[..., None] * np.linspace(0, 1, shape.max())).astype(int)
    path = g * shape[1] + k
    before = (cummax(kappa[path], 1) < 0).sum(1).clip(0, shape.max() - 1)
    return xp.take_along_axis(xp.asarray(path), before, 1)


def coarse_pairs(query: Query) -> tuple[np.ndarray, Array]:
    """A few of the grid's pairs, denser near (1, 1), and [few, P] weights that interpolate."""
    xp, picks, weights = namespace(query.gammas, query.lams), [], []
    for axis in map(xp.log, (query.gammas, query.lams)):
        index = np.round(np.linspace(0, 1, _COARSE) ** 1.5 * (axis.size - 1)).astype(int)
        picks.append(np.arange(axis.size) if axis.size <= _COARSE else np.unique(index))
        weights.append(each(partial(xp.interp, axis, axis[picks[-1]]), xp.eye(picks[-1].size)))
    return (picks[0][:, None] * query.lams.size + picks[1]).ravel(), xp.kron(*weights)


def _upper_binds(bounds: Array, null: float) -> Array:
    return bounds[1] - null < null - bounds[0]


def studentized_margins(
    draws: Draws, process: Process, fitted: Estimate, query: Query, further: Pairs | None = None
) -> Margins:
    """For quantile effects; the band is joint over τ and along the frontier."""
    xp, bounds, taus = namespace(process.table), hull(fitted), query.taus.size
    kappa = margin(bounds, query.null)
    chosen = fitted.take(edge_pairs(kappa, query).ravel())
    on_edge = np.tile(np.eye(taus, dtype=bool), (_RAYS, 1))
    if further is not None:
        curves = xp.concatenate([chosen.curves, curves_near(process, further, query.taus)], 2)
        chosen = read_curves(process, curves, fitted.origin, chosen.pairs.join(further), query.taus)
        on_edge = np.pad(on_edge, ((0, further.gamma.size), (0, 0)))
    upper_binds = _upper_binds(hull(chosen), query.null)

    def reduce(found: studentized.Statistics, pairs: Any) -> Array:
        either = xp.maximum(found.outward, found.inward)
        binding = xp.where(upper_binds[pairs][..., None], either[1], either[0])
        edge = xp.where(xp.asarray(on_edge)[pairs][..., None], binding, -xp.inf).max(1)
        return xp.stack([edge, studentized.outermost(found, pairs)], 1)

    largest = studentized.draw(draws, process, chosen, reduce)[1]
    joint = critical_values(largest[:, 0], query.alpha, True)[:1]
    coarse, weights = coarse_pairs(query)
    noise = studentized.measure(process, fitted.take(coarse))
    noise = jax.tree.map(lambda v: matmul(v.swapaxes(2, 3), weights).swapaxes(2, 3), noise)
    scales = studentized.make_scales(process, fitted, noise)
    low, high = (
        margin(
            studentized.effect_limits(process, fitted, scales, joint, query.alpha, inward),
            query.null,
        )
        for inward in (True, False)
    )
    return Margins(
        bounds, kappa, low, high, critical_values(largest[:, 1], query.alpha)[_RAYS * taus :]
    )


def uniform_margins(
    draws: Draws, process: Process, fitted: Estimate, query: Query, further: Pairs | None = None
) -> Margins:
    """The paper's band: κ plus or minus one width, over the whole grid."""
    xp, bounds, count = namespace(process.table), hull(fitted), fitted.pairs.gamma.size

    pairs, extra = fitted.pairs.join(further) if further else fitted.pairs, further or ORIGIN

    def read(curves: Array, more: Array, origin: Array) -> Estimate:
        curves = xp.concatenate([curves, more], 2)[:, :, : pairs.gamma.size]
        return read_curves(process, curves, origin, pairs, query.taus)

    every = read(fitted.curves, curves_at(process, extra), fitted.origin)
    kappa = margin(hull(every), query.null)

    def deviation(drawn: Sums, scale: float) -> Array:
        listed = uncross(drawn.points)
        again = margin(hull(read(drawn.grid, listed[:, :, 1:], listed[:, 0, 0])), query.null)
        return scale * xp.where(again == kappa, 0, xp.abs(again - kappa)).max(1)

    if draws.refits is None:
        largest = wald.margin_errors(draws, process, every, query.null)
    else:
        points = crossed(*ORIGIN.join(extra), at_thresholds(process))
        largest = draws.refit(deviation, points, (query.gammas, query.lams))
    joint = uniform.for_few_units(process, critical_values(largest[:count], query.alpha, True)[0])
    alone = uniform.for_few_units(process, critical_values(largest, query.alpha)[count:])
    kappa = kappa[:count]
    low, high = (xp.where(xp.isinf(joint), s * xp.inf, kappa + s * joint) for s in (-1, 1))
    return Margins(bounds, kappa, low, high, alone)


def contrast_margins(
    draws: Draws, process: Process, contrast: Contrast, query: Query, further: Pairs | None = None
) -> Margins:
    """For a contrast of means or risks, on the user's scale."""
    xp, pairs, arms = namespace(process.table), query.pairs, contrast.what.on_grid(process, query)
    bounds, further = contrasts.bounds(contrast, arms, pairs), further or ORIGIN

    def kappa(ends: Array) -> Array:
        return margin(contrast.report(ends), query.null)[:, None]

    edge = unique(edge_pairs(kappa(bounds), query).ravel())
    chosen = xp.concatenate([arms[..., edge], contrast.what.at_pairs(process, further)], 2)
    errors = contrasts.draw(draws, process, contrast, chosen, pairs.take(edge).join(further))[1]
    binding = errors[
        1 * _upper_binds(contrast.report(bounds[:, edge]), query.null), np.arange(edge.size)
    ]
    joint = critical_values(abs(binding), query.alpha, True)[0].clip(normal_critical(query.alpha))
    coarse, weights = coarse_pairs(query)
    noise = contrasts.draw(None, process, contrast, arms[..., coarse], pairs.take(coarse))[0]
    noise = jax.tree.map(lambda values: matmul(values, weights), noise)
    low, high = (
        kappa(contrasts.limits(process, contrast, arms, pairs, noise, joint, inward))
        for inward in (True, False)
    )
    alone = contrasts.alone(draws, errors, query.alpha, chosen.shape[2]).max(0)[edge.size :]
    return Margins(contrast.report(bounds)[..., None], kappa(bounds), low, high, alone)


def regions(margins: Margins, query: Query) -> dict[str, Array]:
    """A frontier's columns, each [T, P]. The regions never shrink as Γ or Λ grows."""
    xp, bounds = namespace(margins), nested(margins.bounds.swapaxes(1, 2), query)
    kappa = margin(bounds, query.null)
    low = xp.minimum(rising(margins.low.T, query), kappa)
    high = xp.maximum(rising(margins.high.T, query), kappa)
    return {
        "lower": bounds[0],
        "upper": bounds[1],
        "kappa": kappa,
        "kappa_lower": low,
        "kappa_upper": high,
        "broken": kappa >= 0,
        "inner": low >= 0,
        "outer": high >= 0,
    }
