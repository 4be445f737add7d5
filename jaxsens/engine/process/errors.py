"""The sources of an estimate's error, worked out once for all questions."""

from typing import NamedTuple

import numpy as np

from ...data.sample import Sample
from ...runtime.arrays import Array, add_at, linalg, matmul, namespace
from ...runtime.blocks import block_size, selected
from ..weights import balance
from ..weights.balance import Balanced, Columns
from ..weights.populations import Weights, by_unit, effective_size, effective_units
from ..weights.unseen import design_effect
from .sampling_design import Design, make_design


class Errors(NamedTuple):
    """How rows' scores become the errors of independent groups.

    A group's error is its rows' sum, less the part that fitted quantities explain: the
    balancing regression's slopes, the population's mean, and a summary's moments.

    Attributes:
        weight: on a row's residual, enlarged for its leverage.
        of_residuals: [K, n], from residuals to the regression's slopes.
        of_rest: [M, n], from the rest of the score to the mean and to slopes on the moments.
        loadings: [arm, K + M, groups], each group's share in those. A summary adds groups.
    """

    design: Design
    weight: Array
    of_residuals: Array
    of_rest: Array
    loadings: Array


class Sizes(NamedTuple):
    """How much there is to go on.

    Attributes:
        grain: in each arm, the weight of a typical person; one over its effective size.
        propensity: each arm's mean probability.
        units: each arm's effective number of independent units.
        freedom: the degrees of freedom that those leave.
        target_units: the population's effective units; `target_freedom` goes with them.
        design_effect: of clusters, on the outcome.
    """

    grain: Array
    propensity: Array
    units: Array
    freedom: Array
    target_units: Array
    target_freedom: Array
    design_effect: Array


def describe_errors(
    sample: Sample,
    weights: Weights,
    fits: list[tuple[Columns, Balanced]],
    whole: Array,
    corrected: float,
) -> tuple[Errors, Sizes]:
    """`whole` weighs the population before any subgroup; `corrected` is 0 for the plug-in."""
    xp, design, level = namespace(weights), make_design(sample), weights.level
    units = effective_units(sample, weights.arms)
    leverages = [balance.leverage(sample, *fit) for fit in fits]
    if fits:
        spent = xp.stack([matmul(fit.base, h) for (_, fit), h in zip(fits, leverages, strict=True)])
        enlarged = weights.arms / (1 - xp.stack(leverages))
        variance = (by_unit(sample, enlarged.T) ** 2).sum(0) + 1e-30
        doubt = xp.stack([fit.doubt for _, fit in fits])
        enlarged = enlarged * xp.sqrt(1 + doubt / variance)[:, None]
    else:
        spent = 1 / xp.maximum(units, 1.5)
        enlarged = weights.arms / xp.sqrt(1 - spent)[:, None]

    moments = _whitened(sample, whole)
    # Pages that are never written, as the target's rows', take no memory.
    slopes, loadings = xp.zeros((fits[0][1].means.size if fits else 0, sample.size), np.float32), []
    for arm in (0, 1):
        of_rest, along = design.sums(level[:, None]), matmul(moments.T, level[:, None])
        if fits:
            slopes = _with_slopes(slopes, sample, *fits[arm])
            explained, shifted = _regression(
                sample, design, *fits[arm], enlarged[arm], level, moments
            )
            of_rest, along = (
                xp.concatenate([explained, of_rest], 1),
                xp.concatenate([shifted, along], 1),
            )
        loadings.append(_with_summary(sample, design, of_rest, along, whole[:, None] * moments).T)
    errors = Errors(
        design,
        (enlarged.sum(0) * corrected).astype(np.float32),
        slopes,
        xp.concatenate([xp.ones((1, sample.size)), moments.T], dtype=np.float32),
        xp.stack(loadings).astype(np.float32),
    )
    target_units = effective_units(sample, level)
    if sample.departure is not None:
        target_units = xp.asarray(sample.summary_size or 1e9, float)
    typical = xp.abs(weights.arms)
    return errors, Sizes(
        corrected / xp.maximum(effective_size(weights.arms, sample.people), 1e-12),
        (typical * weights.propensity).sum(1) / (typical.sum(1) + 1e-30),
        units,
        units * (1 - spent) * design.kept_freedom[0],
        target_units,
        target_units * design.kept_freedom[-1] - 1,
        design_effect(sample, typical),
    )


def _with_slopes(slopes: Array, sample: Sample, columns: Columns, fit: Balanced) -> Array:
    """With one arm's map from residuals to its regression's slopes added."""
    size, step = block_size(sample, sample.n_source, sample.size), balance.rows_at_once(sample)
    for rows in (slice(start, start + step) for start in range(0, size, step)):
        own = matmul(fit.inverse, columns(rows).T * fit.base[rows]).astype(np.float32)
        slopes = add_at(slopes, (slice(None), rows), own)
    return slopes


def _regression(
    sample: Sample,
    design: Design,
    columns: Columns,
    fit: Balanced,
    weight: Array,
    level: Array,
    moments: Array,
) -> tuple[Array, Array]:
    """What the slopes explain by group, and along the moments."""

    def explained(rows: slice) -> tuple[Array, Array]:
        h = columns(rows)
        # What the regression takes from the study's rows, it adds to the population's.
        added = level[rows, None] * (fit.means - h)
        return design.sums(weight[rows, None] * h + added, rows), matmul(moments[rows].T, added)

    return balance.sum_chunks(explained, sample)


def _whitened(sample: Sample, whole: Array) -> Array:
    """A summary's moments [n, M], uncorrelated and of unit variance in the population."""
    if sample.departure is None:
        return namespace(whole).zeros((sample.size, 0))
    spectrum, axes = linalg("eigh", matmul(sample.departure.T * whole, sample.departure))
    real = spectrum > max(1e-9, 100 * np.finfo(spectrum.dtype).eps) * spectrum.max()
    return matmul(sample.departure, axes * real / spectrum.clip(1e-30) ** 0.5)[:, selected(real)]


def _with_summary(
    sample: Sample, design: Design, loadings: Array, along: Array, weighted: Array
) -> Array:
    """A summary fixes its moments: the rows lose their error, and the summary's own is added."""
    if sample.departure is None:
        return loadings
    xp, size = namespace(sample), weighted.shape[1]
    own = -np.eye(size) / np.sqrt(sample.summary_size or np.inf)
    own = xp.concatenate([design.sums(weighted), own])
    return xp.concatenate([xp.pad(loadings, ((0, size), (0, 0))) - matmul(own, along), own], 1)
