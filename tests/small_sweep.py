"""A cheap sweep, which the tests also run as a program: small_sweep.py OUT [PORT PROCESS]."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens import simulate
from jaxsens.runtime import programs

# These sweeps take far longer to compile than to run.
programs._PROFILES["sweep"]["xla_backend_optimization_level"] = 0


def sample(key, n_source, n_target):
    """Two cells, uniform noise, and an effect of 1."""
    u = jax.random.uniform(key, (4, max(n_source, n_target)))
    x, there = 1 * (u[0, :n_source] < 0.5), 1 * (u[1, :n_target] < 0.7)
    arm = 1 * (u[2, :n_source] < 0.4 + 0.2 * x)
    return simulate.Data(x[:, None], arm, 0.5 * x + arm + 2 * u[3, :n_source], there[:, None])


def truth(x, y):
    cdf = jnp.clip((y - 0.5 * x - jnp.arange(2)[:, None, None]) / 2, 0, 1)
    return simulate.Truth(cdf, 0.4 + 0.2 * x[:, 0])


DESIGN = simulate.Design(
    "uniform",
    sample,
    truth,
    np.linspace(0, 3.5, 36),
    population=([[0], [1]], [0.3, 0.7]),
    oracle_points=3501,
    cells=2,
)
METHOD = simulate.Method(
    "paper", "cells", folds=1, band="uniform", method="bootstrap", draws=39, balance=False
)
SWEEP = simulate.Sweep(DESIGN, [(300, 300)], [(1, 1), (2, 1.5)], [METHOD], replications=120)

if __name__ == "__main__":
    if len(sys.argv) > 2:
        from jaxsens.cli.sweeps import join_hosts

        join_hosts(f"127.0.0.1:{sys.argv[2]}", 2, int(sys.argv[3]))
    simulate.run(SWEEP, sys.argv[1], block=jax.local_device_count())
    if jax.local_device_count() > 1:
        from helpers import random_samples
        from jaxsens import kernels

        arguments = *random_samples(0), np.linspace(1, 3, 7), np.linspace(1, 2, 3)
        np.testing.assert_allclose(
            simulate.sharded_one_step(*arguments), kernels.one_step(*arguments), atol=1e-6
        )
    print(jax.process_count(), jax.local_device_count())
