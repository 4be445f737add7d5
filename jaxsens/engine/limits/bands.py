"""Quantile effects under the band that was asked for."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array
from ..options import Asked
from ..process.atoms import atom_near
from ..process.curves import Estimate, Interval, estimate
from . import studentized, uniform, wald
from .nesting import pairs_last


class QuantileEffects(NamedTuple):
    """Bounds and limits [2, T, P].

    Attributes:
        atom: the one, or NaN, at which a density would mislead them.
        width: [P], of the paper's band, if that was asked for.
    """

    interval: Interval
    atom: Array
    fitted: Estimate
    width: Array


def quantile_effects(asked: Asked) -> QuantileEffects:
    draws, process, query, options = asked
    fitted, atom, width = estimate(process, query), np.nan, None
    if options.band == "studentized":
        interval = studentized.effects(draws, process, fitted, query.alpha, options.joint)
    elif options.band == "uniform":
        width = uniform.half_width(draws, process, fitted, query, options.joint)
        interval = uniform.effects(process, fitted, width)
    else:
        interval = wald.effects(draws, process, fitted, query.alpha, options.joint)
        atom = atom_near(process, fitted)
    return QuantileEffects(pairs_last(interval), atom, fitted, width)
