"""Loops that keep memory bounded."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .scopes import varying_like
from .score import Rows

Carry = TypeVar("Carry")


def split(total: int, most: int) -> tuple[int, int]:
    """The number and size of the fewest equal chunks of at most `most` that cover `total`."""
    count = -(-total // max(most, 1))
    return count, -(-total // count)


def map_chunks(function: Callable[[Array], Any], total: int, most: int) -> Any:
    """`function(arange(total))`, at most `most` indices at a time; results join on axis 0."""
    count, size = split(total, most)
    # Repeating the last index keeps one shape, so the body compiles once.
    index = jnp.minimum(jnp.arange(count * size, dtype=jnp.int32), total - 1)
    if count == 1:
        return function(index)
    chunks = jax.lax.map(function, index.reshape(count, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], chunks)


def fold_blocks(step: Callable[[Carry, Rows], Carry], start: Carry, rows: Rows, most: int) -> Carry:
    """Fold `step` over equal blocks of at most `most` rows, without copying the sample."""
    n = rows.cdf.shape[1]
    count, size = split(n, most)
    if count == 1:
        return step(start, rows)

    def body(carry: Carry, first: Array) -> tuple[Carry, None]:
        # The last block slides back to stay in range; rows seen before get no weight.
        begin = jnp.minimum(first, n - size)
        fresh = begin + jnp.arange(size) >= first

        def cut(name: str, x: Array | None) -> Array | None:
            if x is None:
                return None
            part = jax.lax.dynamic_slice_in_dim(x, begin, size, axis=min(x.ndim - 1, 1))
            if name == "unit":
                return jnp.where(fresh, part, x[first - (first > 0)])
            weights = ("level", "outcome_weight", "treatment_weight")
            return jnp.where(fresh, part, 0) if name in weights else part

        block = Rows._make(cut(name, x) for name, x in zip(rows._fields, rows, strict=True))
        return step(carry, block), None

    return jax.lax.scan(body, varying_like(start, rows), jnp.arange(0, n, size))[0]


def matmul(first: Array, second: Array) -> Array:
    """At full precision, which a GPU does not give by default."""
    product = jnp.matmul(first, second, precision="highest")
    # On a CPU, JAX 0.10.2 can fuse a product into a later sum and get it wrong (jax 39103). A
    # caller's `jit` cannot be given compiler options, but rounding to all its bits parts the two.
    info = jnp.finfo(jnp.result_type(product, float))
    return jax.lax.reduce_precision(product.astype(info.dtype), info.nexp, info.nmant)


def row_sums(values: Array) -> Array:
    """Sums over the last axis. As a product they vectorise, which a CPU's reductions do not."""
    return matmul(values, jnp.ones(values.shape[-1], values.dtype))
