"""The command line's cache of programs. The library never turns it on.

JAX's own cache skips compiling, but only after tracing, which takes as long. So the traced
programs are kept beside it.
"""

import hashlib
import inspect
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from ..errors import InputError
from .files import replacing

_folder: Path | None = None


def turn_on() -> None:
    """Keep programs between runs. Call it before JAX is imported."""
    global _folder
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        from platformdirs import user_cache_path

        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(user_cache_path("jaxsens"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    root = os.environ["JAX_COMPILATION_CACHE_DIR"]
    if not root or "://" in root:
        return
    try:
        # Cached programs are code, so no one else may write them.
        for folder in (Path(root), Path(root, "traced")):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = root if os.path.isdir(root) else ""
    else:
        _folder = folder


@cache
def _code_stamp() -> str:
    """Changes whenever the code that would be traced does."""
    digest = hashlib.sha256()
    for package in ("jaxsens", "jaxsens_kernels"):
        for path in sorted(Path(str(files(package))).rglob("*.py")):
            digest.update(path.read_bytes())
    return repr((digest.hexdigest(), *map(version, ("jax", "jaxlib", "flax", "optax", "numpy"))))


def remembered(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    """`function`, for use under jit; with the cache on, it is traced once for all runs."""

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        import jax

        if _folder is None:
            return function(*args, **kwargs)
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        fixed = {name: given.pop(name) for name in static if name in given}
        leaves, structure = jax.tree.flatten(given)
        about = repr((function.__module__, function.__qualname__, fixed, structure))
        # An address says nothing about the object that the next run will have there.
        if " at 0x" in about:
            return function(*args, **kwargs)
        settings = jax.default_backend(), sorted(jax.config.values.items())
        about += repr((_code_stamp(), settings, [jax.typeof(leaf) for leaf in leaves]))
        path = _folder / hashlib.sha256(about.encode()).hexdigest()
        try:
            program, result = pickle.loads(path.read_bytes())
            exported = jax.export.deserialize(program)
        except Exception:  # Absent or damaged: either way, trace it again.
            results = []

            @wraps(function)
            def flat(*leaves: Any) -> list[Any]:
                value = function(**fixed, **jax.tree.unflatten(structure, leaves))
                results.append(jax.tree.structure(value))
                return jax.tree.leaves(value)

            program = jax.export.export(jax.jit(flat))(*leaves).serialize()
            exported, result = jax.export.deserialize(program), results[0]
            with suppress(InputError), replacing(path) as file:
                pickle.dump((program, result), file)
        return jax.tree.unflatten(result, exported.call(*leaves))

    return call
