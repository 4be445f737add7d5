"""Quantile effects under the band that was asked for."""

import numpy as np

from ...runtime.arrays import Array
from ..options import Asked
from ..process.atoms import atom_near
from ..process.curves import Interval, estimate
from . import studentized, uniform, wald
from .nesting import pairs_last


def quantile_effects(asked: Asked) -> tuple[Interval, Array]:
    """Bounds and limits [2, T, P]; and the atom, or NaN, at which a density would mislead them."""
    draws, process, query, options = asked
    fitted, atom = estimate(process, query), np.nan
    if options.band == "studentized":
        interval = studentized.effects(draws, process, fitted, query.alpha, options.joint)
    elif options.band == "uniform":
        width = uniform.half_width(draws, process, fitted, query, options.joint)
        interval = uniform.effects(process, fitted, width)
    else:
        interval = wald.effects(draws, process, fitted, query.alpha, options.joint)
        atom = atom_near(process, fitted)
    return pairs_last(interval), atom
