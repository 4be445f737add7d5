"""The likelihood ratios that attain the envelopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .envelopes import tilt_limits
from .scopes import standard_promotion
from .types import Bounds, as_floats


class Tilts(NamedTuple):
    """Likelihood ratios at each support point, for each envelope.

    Attributes:
        confounding: h, from the observed arm to the study's potential outcome.
        shift: from the study's potential outcome to the target's.
    """

    confounding: Bounds
    shift: Bounds


def _raise_outcomes(mass: Array, bound: Array, low: Array, high: Array, cut: Array) -> Array:
    """`low` on the bottom `cut` of the mass and `high` above; one atom may get a mix."""
    above = jnp.cumsum(mass, axis=-1) - cut
    share = jnp.where(mass > 0, jnp.clip(above / jnp.where(mass > 0, mass, 1), 0, 1), above > 0)
    tilt = low + (high - low) * share
    # Exactly 1 at a bound of 1, yet with the derivative from above.
    return tilt + jax.lax.stop_gradient(jnp.where(bound == 1, 1 - tilt, 0))


@standard_promotion
def least_favourable_tilts(
    mass: Float[ArrayLike, "*batch K"], e: ArrayLike, gamma: ArrayLike, lam: ArrayLike
) -> Tilts:
    """The tilts of both layers that attain each envelope at every threshold at once.

    Args:
        mass: the observed arm's probabilities at increasing support points.
        e: the arm's probability; it, `gamma` and `lam` broadcast against `*batch`.

    `cumsum(mass * confounding.lower * shift.lower)` is the lower envelope of `cumsum(mass)`.
    """
    if jnp.ndim(mass) == 0:
        raise ValueError("mass needs a last axis that runs over the support points")
    m, e_, gamma_, lam_ = as_floats(mass, *(jnp.asarray(v)[..., None] for v in (e, gamma, lam)))

    def lower(m: Array) -> tuple[Array, Array]:
        h = _raise_outcomes(m, gamma_, *tilt_limits(e_, gamma_), gamma_ / (gamma_ + 1))
        return h, _raise_outcomes(m * h, lam_, 1 / lam_, lam_, lam_ / (lam_ + 1))

    (h, r), (h_mirror, r_mirror) = lower(m), lower(m[..., ::-1])
    return Tilts(Bounds(h, h_mirror[..., ::-1]), Bounds(r, r_mirror[..., ::-1]))
