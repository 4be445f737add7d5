"""What lets the kernels run under their callers' settings and transforms."""

from collections.abc import Callable
from functools import reduce, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")


def standard_promotion(function: Function) -> Function:
    """Kernels broadcast and mix dtypes by design, even where their caller forbids that."""

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return cast(Function, call)


def varying_like(tree: Tree, *others: Any) -> Tree:
    """Inside `shard_map`, `tree` marked as varying over the mesh wherever any argument does.

    A loop's carry must be marked from its start as it will be at its end.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def mark(leaf: Any) -> Any:
        keyed = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return (jax.random.key_data(leaf) if keyed else leaf).ravel()[:1].sum() == 0

    anywhere = reduce(jnp.logical_or, map(mark, jax.tree.leaves((tree, others))))
    return cast(Tree, jax.tree.map(lambda leaf: jnp.where(anywhere, leaf, leaf), tree))
