"""Any question's bounds and limits, as the public engine and sweeps ask for them."""

from typing import NamedTuple

from ..runtime.arrays import Array, argsort, namespace
from .limits import cdf_band, contrasts
from .limits.bands import QuantileEffects, quantile_effects
from .limits.contrasts import Contrast
from .limits.nesting import pairs_last
from .options import Asked
from .process import functionals
from .process.curves import Interval
from .process.rows import Process


class Found(NamedTuple):
    """Bounds and limits [2, ..., P].

    Attributes:
        doubts: the question's own rules of `reliable`, by name.
        quantiles: the details, for quantile effects.
    """

    interval: Interval
    doubts: dict[str, Array]
    quantiles: QuantileEffects | None = None


def contrasts_of(
    process: Process, kind: str, scale: str, at: Array
) -> tuple[list[Contrast], dict[str, Array]]:
    """For "ate", "means" or "risk"; with their doubts."""
    if kind == "risk":
        return [Contrast(functionals.risk(process, at), scale)], {}
    what = functionals.mean(process)
    wanted = [Contrast(what)] if kind == "ate" else contrasts.each_arm(what)
    return wanted, {"unseen_tail": what.unknown.any()}


def intervals(asked: Asked, kind: str, scale: str, at: Array = None) -> Found:
    """`at` has a risk's outcome or time, or the times of "survival"."""
    draws, process, query, options = asked
    xp = namespace(process.table)
    if kind == "quantile":
        found = quantile_effects(asked)
        return Found(found.interval, {"near_atom": ~xp.isnan(found.atom)}, found)
    if kind == "survival":
        band = cdf_band.survival(draws, process, query, xp.sort(at), options.joint)
        order = argsort(argsort(at))
        return Found(pairs_last(Interval(*(part[..., order] for part in band))), {})
    wanted, doubts = contrasts_of(process, kind, scale, at)
    return Found(contrasts.intervals(draws, process, wanted, query, options.joint), doubts)
