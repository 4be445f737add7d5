"""What the engine's questions give. Each is a pytree that carries its own verdict.

`failed` has each rule by its name, and `reliable` is true when none fails. If "invalid_input"
fails, the numbers are NaN.
"""

from dataclasses import dataclass

import jax

from ..runtime.arrays import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Limits:
    """Sharp bounds, and the confidence limits around them. Γ and Λ are the last two axes."""

    lower: Array
    upper: Array
    ci_lower: Array
    ci_upper: Array
    reliable: Array
    failed: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Regions:
    """A frontier over [Γ, Λ]; the fields are the columns of `jaxsens.Frontier`."""

    lower: Array
    upper: Array
    kappa: Array
    kappa_lower: Array
    kappa_upper: Array
    broken: Array
    inner: Array
    outer: Array
    reliable: Array
    failed: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Breakdown:
    """The least Γ, the least Λ and the least ΓΛ that break a conclusion, on the last axis.

    Attributes:
        estimate: NaN if no bias up to 1000 does.
        gamma: with `lam`, the pair at which it breaks.
    """

    estimate: Array
    ci_lower: Array
    gamma: Array
    lam: Array
    reliable: Array
    failed: dict[str, Array]
