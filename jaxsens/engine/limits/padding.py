"""Resamples grown with rows of no weight, so that one program serves samples of nearby sizes.

In a trace nothing grows.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...data.sample import Sample
from ...data.thresholds import Grid
from ...runtime.arrays import namespace
from ...runtime.blocks import block_size, fine_rung, padded, rung
from ..process.evaluation_points import Points
from ..process.rows import Recipe
from ..weights.balance import Basis

_FEW_POINTS = 1 << 14


def grown_size(like: Any, size: int, least: int) -> int:
    return block_size(like, fine_rung(size, least), size)


def padded_sample(sample: Sample, width: int) -> Sample:
    """With `width` covariates, and without what only errors need."""
    sample = replace(
        sample, stratum=None, position=None, reported=None, vacant=(), summary_size=None
    )
    xp, places, real, unit, units = namespace(sample), [], [], [], []
    for rows, count in zip(sample.parts, sample.units, strict=True):
        size = rows.stop - rows.start
        own = np.arange(grown_size(sample, size, 64))
        places.append(rows.start + own.clip(max=size - 1))
        real.append(own < size)
        unit.append(sample.unit[places[-1]] if count < size else own)
        units.append(min(grown_size(sample, count, 8), own.size - 1) if count < size else own.size)
    grown = sample.take(np.concatenate(places), n_source=places[0].size, units=tuple(units))
    return replace(
        grown,
        x=padded(grown.x, grown.size, width),
        weight=grown.weight * np.concatenate(real),
        unit=xp.concatenate(unit, dtype=np.int32),
        cells=sample.cells if sample.cells == 1 else grown_size(sample, sample.cells, 4),
    )


def padded_recipe(recipe: Recipe, covariates: int, width: int) -> Recipe:
    cuts, basis = recipe.grid.thresholds, recipe.basis
    # Two thresholds mark a binary outcome, so they stay two.
    least = 2 if cuts.size == 2 else 16 if cuts.size <= 16 else 64
    xp, count = namespace(cuts), grown_size(cuts, cuts.size, least)
    grid = Grid(xp.pad(cuts, (0, count - cuts.size), "edge"), None, None, None, None, None)
    if basis is None:
        return replace(recipe, grid=grid)
    terms, first = len(basis.terms), 1 + covariates
    room = block_size(cuts, rung(terms, width + 8), terms)
    parts = xp.split(basis.penalty.T, [first, first + terms])
    sizes = 1 + width, room, len(parts[2])
    penalty = xp.concatenate([padded(p, k, fill=np.inf) for p, k in zip(parts, sizes, strict=True)])
    bins = jax.tree.map(lambda table: padded(table, width), basis.bins)
    return replace(recipe, grid=grid, basis=Basis(padded(basis.terms, room), bins, penalty.T))


def padded_points(like: Any, points: Points) -> Points:
    """A flat list, in the one form that serves every question."""
    at, size = points.evaluation_points, points.arm.size
    at = at._replace(blend=0 * at.low + 1 if at.blend is None else at.blend)
    points = Points(*points[:2], points.gamma.astype(float), points.lam.astype(float), at)
    most = block_size(like, rung(size, _FEW_POINTS), size)
    return jax.tree.map(lambda values: padded(values, most), points)
