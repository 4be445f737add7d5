"""Random numbers from explicit keys, with no global state.

A key is JAX's in a trace. Elsewhere it is a tuple of numbers that seeds NumPy.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import bootstrap_counts, subsample_indices

from .arrays import Array

Key = Any


def device_key(seed: int, stream: int) -> jax.Array:
    """A key that does not depend on the user's default generator."""
    return jax.random.fold_in(from_seed(seed), stream)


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


_kept_normal = lru_cache(maxsize=2)(normal)


def same_normal(key: Key, shape: tuple[int, ...]) -> Array:
    """`normal`, for noise that is asked for again and again. Do not change it."""
    return (_kept_normal if isinstance(key, tuple) else normal)(key, shape)


def counts(key: Key, units: int) -> Array:
    """How often each unit comes up in as many draws with replacement."""
    if isinstance(key, tuple):
        return np.bincount(generator(key).integers(units, size=units), minlength=units)
    return bootstrap_counts(key, units)


def subset(key: Key, units: int, size: int) -> Array:
    """`size` different units, in order."""
    if isinstance(key, tuple):
        return np.sort(generator(key).permutation(units)[:size])
    return subsample_indices(key, units, size)


def seed(key: Key) -> Array:
    """A number that stands for the key, for a program to make its own from."""
    return bits(key, 1).reshape(())


def from_seed(number: Array) -> jax.Array:
    return jax.random.key(number, impl="threefry2x32")


def on_device(key: Key) -> jax.Array:
    return device_key(*key[:2]) if isinstance(key, tuple) else key
