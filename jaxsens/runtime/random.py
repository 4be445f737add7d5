"""Seeds, without touching any global JAX setting."""

import jax


def make_key(seed: int, stream: int) -> jax.Array:
    """A key that does not depend on the user's default generator."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream)
