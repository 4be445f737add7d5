"""The paper's Experiments 2 to 4, at its sizes and budgets, and our default band."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...errors import check_choice
from ...nuisance.learners.linear import Linear
from ..design import Method, Sweep
from . import designs

_DECILES = tuple(k / 10 for k in range(1, 10))


def _sizes(*sources: int) -> list[tuple[int, int]]:
    return [(n, 3 * n // 2) for n in sources]


def _coarse_basis(x: Array) -> Array:
    return jnp.concatenate([x, 1.4 * jnp.sin(x[:, :10]), 0.7 * x[:, :10] ** 2], axis=1)


def _rich_basis(x: Array) -> Array:
    return jnp.concatenate([_coarse_basis(x), x[:, :9] * x[:, 1:10]], axis=1)


def _regular() -> Sweep:
    method = partial(Method, learner="cells", draws=149, balance=False)
    methods = (
        method("paper", band="uniform"),
        method("paper-unsplit", band="uniform", folds=1),
        method("default", balance=None),
    )
    pairs = (1.15, 1.10), (1.60, 1.40), (2.20, 1.80)
    return Sweep(
        designs.regular(),
        _sizes(400, 800, 1600),
        pairs,
        methods,
        _DECILES,
        replications=300,
        diagnostics=True,
    )


def _highdim() -> Sweep:
    coarse, rich = Linear(_coarse_basis), Linear(_rich_basis)
    learner: dict[str, Any] = {"cdf": coarse, "propensity": coarse, "density_ratio": rich}
    method = partial(Method, learner=learner, band="uniform", draws=99, balance=False)
    methods = (
        method("dml"),
        method("plug-in", estimator="plug_in"),
        method("no-propensity", estimator="no_propensity"),
        method("point", assume=(1.0, 1.0)),
        method("default", band="studentized", balance=None),
    )
    sizes, taus = _sizes(600, 1200, 2400), (0.2, 0.35, 0.5, 0.65, 0.8)
    return Sweep(
        designs.highdim(), sizes, [(8.0, 1.1)], methods, taus, replications=200, diagnostics=True
    )


def _nonregular() -> Sweep:
    method = partial(Method, learner="cells", folds=1, band="uniform", draws=149, balance=False)
    methods = (
        method("subsample-0.6", method="subsample", subsample_size=0.6),
        method("subsample-0.7", method="subsample", subsample_size=0.7),
        method("bootstrap", method="bootstrap"),
        method("wald", band="wald"),
        method("default", band="studentized", folds=5, balance=None),
    )
    sizes, grid = _sizes(500, 1000, 2000), (np.linspace(1, 3, 31), np.linspace(1, 2.5, 31))
    return Sweep(
        designs.nonregular(),
        sizes,
        [(1.2, 1.2)],
        methods,
        _DECILES,
        replications=300,
        frontier=grid,
    )


def experiment(name: str) -> Sweep:
    """The sweep "regular", "highdim" or "nonregular"; vary it with `dataclasses.replace`."""
    makers = {"regular": _regular, "highdim": _highdim, "nonregular": _nonregular}
    check_choice("The experiment", name, makers)
    return makers[name]()
