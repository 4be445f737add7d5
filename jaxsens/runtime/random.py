"""Random numbers from explicit keys, with no global state.

A key is JAX's in a sweep. Elsewhere it is a tuple of numbers that seeds NumPy.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array

Key = Any


def device_key(seed: int, stream: int) -> jax.Array:
    """A key that does not depend on the user's default generator."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream)


def generator(key: tuple[int, ...]) -> np.random.Generator:
    # The length counts too, since NumPy ignores zeros at the end of a seed.
    return np.random.default_rng([len(key), *key])


def fold_in(key: Key, number: Any) -> Key:
    return (*key, int(number)) if isinstance(key, tuple) else jax.random.fold_in(key, number)


def split(key: Key, count: int = 2) -> list[Key]:
    if isinstance(key, tuple):
        return [fold_in(key, number) for number in range(count)]
    return list(jax.random.split(key, count))


def uniform(key: Key, shape: tuple[int, ...]) -> Array:
    if isinstance(key, tuple):
        return generator(key).random(shape)
    return jax.random.uniform(key, shape, jnp.float32)


def normal(key: Key, shape: tuple[int, ...]) -> Array:
    if isinstance(key, tuple):
        return generator(key).standard_normal(shape, np.float32)
    return jax.random.normal(key, shape, jnp.float32)


def bits(key: Key, count: int) -> Array:
    if isinstance(key, tuple):
        return generator(key).integers(2**32, size=count, dtype=np.uint32)
    return jax.random.bits(key, (count,), jnp.uint32)
