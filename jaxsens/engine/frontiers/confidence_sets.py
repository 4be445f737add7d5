"""A frontier's confidence sets, at a cost that follows its edge.

Hulls grow with Γ and Λ, so the sets can fail only where the true frontier runs. The critical
value is taken there alone. Standard errors vary smoothly, so they come from a coarse grid.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...runtime.arrays import Array, namespace, unique
from ..limits import contrasts, studentized, uniform, wald
from ..limits.contrasts import Contrast
from ..limits.critical import critical_values, normal_critical
from ..limits.draws import Draws
from ..limits.nesting import nested, rising
from ..limits.refits import Sums
from ..process.binned_grid import gammas_at_once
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
from .grids import RAYS, Coarse, edge_pairs, in_strips
from .screening import curves_near, estimate_near

_OF_A_LIMIT = 400  # The values that a contrast's limits hold at each pair.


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


def _upper_binds(bounds: Array, null: float) -> Array:
    return bounds[1] - null < null - bounds[0]


def _edge_critical(
    draws: Draws, process: Process, fitted: Estimate, query: Query, further: Pairs | None
) -> tuple[Array, Array]:
    """The critical value that is joint over τ and the frontier, and `Margins.alone`."""
    xp, kappa, taus = namespace(process.table), margin(hull(fitted), query.null), query.taus.size
    chosen = fitted.take(edge_pairs(kappa, query).ravel())
    on_edge = np.tile(np.eye(taus, dtype=bool), (RAYS, 1))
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
    return joint, critical_values(largest[:, 1], query.alpha)[RAYS * taus :]


def studentized_margins(
    draws: Draws, process: Process, query: Query, further: Pairs | None = None
) -> Margins:
    """For quantile effects. A dense grid takes its band from an outline, and goes in strips."""
    xp, coarse = namespace(process.table), Coarse.of(query)
    down, across = coarse.outline(query)
    outline = query._replace(gammas=query.gammas[down], lams=query.lams[across])
    fitted = estimate_near(process, outline)
    joint, alone = _edge_critical(draws, process, fitted, outline, further)
    noise = studentized.measure(process, fitted.take(coarse.among(down, across)))

    def margins(rows: Any, fitted: Estimate) -> Array:
        own = (coarse.interpolate(v.swapaxes(2, 3), rows).swapaxes(2, 3) for v in noise)
        scales = studentized.make_scales(process, fitted, studentized.Noise(*own))
        limits = (
            studentized.effect_limits(process, fitted, scales, joint, query.alpha, inward)
            for inward in (True, False)
        )
        return xp.stack([*hull(fitted), *(margin(ends, query.null) for ends in limits)])

    def strip(rows: Array, part: Query) -> Array:
        before, after = (down <= rows[0]).sum() - 1, (down < rows[-1]).sum()
        corners = xp.stack([before * across.size, (after + 1) * across.size - 1])
        return margins(rows, estimate_near(process, part, fitted.curves[:, :, corners]))

    if fitted.pairs.gamma.size == query.gammas.size * query.lams.size:
        found = margins(slice(None), fitted)
    else:
        values = 4 * max(process.grid.thresholds.size, 32 * query.taus.size)
        found = in_strips(strip, query, process.table, gammas_at_once(query.lams), values)
    return Margins(found[:2], margin(found[:2], query.null), found[2], found[3], alone)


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
    coarse, by_gamma = Coarse.of(query), arms.reshape(2, 2, query.gammas.size, -1)
    few = coarse.among(*map(np.arange, by_gamma.shape[2:]))
    noise = contrasts.draw(None, process, contrast, arms[..., few], pairs.take(few))[0]

    def strip(rows: Array, part: Query) -> Array:
        own = jax.tree.map(lambda values: coarse.interpolate(values, rows), noise)
        about = process, contrast, by_gamma[:, :, rows].reshape(2, 2, -1), part.pairs, own, joint
        return xp.stack([kappa(contrasts.limits(*about, inward)) for inward in (True, False)])

    low, high = in_strips(strip, query, process.table, 1, _OF_A_LIMIT)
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
