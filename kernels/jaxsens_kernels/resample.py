"""Random draws of whole units, for subsampling and the bootstrap."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from .scopes import standard_promotion, varying_like


@standard_promotion
def subsample_indices(key: PRNGKeyArray, units: int, size: int) -> Int[Array, " size"]:
    """`size` different units out of `units`, in increasing order."""
    if not 0 < size <= units:
        raise ValueError(f"size must lie between 1 and the {units} units, got {size}")
    # Floyd's algorithm: `size` steps in place of a sort of all units.
    tops = jnp.arange(units - size, units, dtype=jnp.int32)
    picks = jax.random.randint(key, (size,), 0, tops + 1, jnp.int32)

    def take(taken: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        pick, top = step
        choice = jnp.where(taken[pick], top, pick)
        return taken.at[choice].set(True), choice

    return jnp.sort(
        jax.lax.scan(take, varying_like(jnp.zeros(units, bool), picks), (picks, tops))[1]
    )


@standard_promotion
def bootstrap_counts(key: PRNGKeyArray, units: int) -> Int[Array, " units"]:
    """How often each unit comes up in `units` draws with replacement."""
    picks = jax.random.randint(key, (units,), 0, units, jnp.int32)
    return jnp.zeros(units, jnp.int32).at[picks].add(1)


def subsample_scale(units: int, size: int) -> float:
    """The factor from a subsample's deviation to the estimate's error.

    It is √(m/n), corrected for drawing without replacement from a finite sample.
    """
    if not 0 < size < units:
        raise ValueError(f"size must be above 0 and below the {units} units, got {size}")
    return float((size / (units - size)) ** 0.5)
