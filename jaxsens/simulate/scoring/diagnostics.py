"""Fitted nuisances against the true ones. `law` gives those, for both samples, at thresholds."""

from typing import Any

from jaxsens_kernels import derivatives

from ...engine.options import Asked
from ...engine.process.curves import Estimate, estimate
from ...engine.process.rows import Recipe, make_process
from ...engine.weights.populations import Weighting
from ...errors import InputError
from ...nuisance.crossfit import Nuisances, Probabilities
from ...runtime.arrays import Array, namespace

_ACTIVE = 0.05  # The |G_e| above which the propensity's term counts as active.


def nuisance_error(law: Any, asked: Asked, cuts: Array) -> Array:
    """The conditional CDF's mean squared error in the study."""
    process, rows = asked.process, asked.process.sample.n_source
    places = namespace(process.table).searchsorted(process.grid.thresholds, cuts)
    return ((process.cdf[:, places, :rows].swapaxes(1, 2) - law(cuts)[0][:, :rows]) ** 2).mean()


def pair_diagnostics(law: Any, asked: Asked, fitted: Estimate) -> dict[str, Array]:
    """The distance from the estimator with true nuisances, and the size of G_e."""
    _, process, query, _ = asked
    xp, grid, sample = namespace(process.table), process.grid, process.sample
    cdf, e, ratio = law(grid.thresholds)
    if ratio is None or process.below is not None or len(e) != sample.size:
        raise InputError(
            "diagnostics=True needs the design's truth to give density_ratio, and data with no "
            "censoring or counts."
        )
    exact = Nuisances(
        grid.thresholds, cdf.swapaxes(1, 2), Probabilities(xp.stack([1 - e, e]), ratio)
    )
    weighting = Weighting(population=process.weighting.population)
    ideal = estimate(make_process(sample, exact, Recipe(grid, weighting), False), query)
    rows = process.samples()[0]
    slopes = derivatives(rows.cdf, rows.propensity[..., None], *query.pairs).propensity
    slopes = xp.abs(xp.stack(slopes))
    return {
        "linear_remainder": sample.size**0.5 * xp.abs(fitted.curves - ideal.curves).max(),
        "propensity_term_active": (slopes > _ACTIVE).mean(),
        "propensity_term_size": slopes.mean(),
    }
