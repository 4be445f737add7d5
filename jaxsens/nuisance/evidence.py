"""The ridge penalty that maximises the marginal likelihood."""

import numpy as np

from ..runtime.arrays import Array, constant, namespace

_PENALTIES = constant(np.logspace(-1, 7, 49)[:, None])


def best_penalty(
    spectrum: Array, moment: Array, total: Array, freedom: Array = None
) -> tuple[Array, Array]:
    """The penalty, and the penalised sum of squares that it leaves.

    Args:
        spectrum: the eigenvalues of the covariates' moments.
        moment: the outcome's along their axes; `total` is its own.
        freedom: of the residuals, whose variance is 1 if this is None.
    """
    xp = namespace(spectrum, moment)
    explained = (moment**2 / (spectrum + _PENALTIES)).sum(1)
    left = xp.maximum(total - explained, 1e-6 * abs(total) + 1e-18)
    misfit = -explained if freedom is None else xp.maximum(freedom, 0) * xp.log(left)
    best = xp.argmin(misfit + xp.log1p(spectrum / _PENALTIES).sum(1))
    return xp.take(_PENALTIES, best), left[best]
