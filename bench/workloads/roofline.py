"""The two largest costs, in CPU time, beside the least that this machine could take."""

import time
from functools import partial

import numpy as np

from . import kernels, questions
from .timing import even


def _cpu(function, rounds=5):
    import jax

    jax.block_until_ready(function())
    start = time.process_time()
    for _ in range(rounds):
        jax.block_until_ready(function())
    return (time.process_time() - start) / rounds


def roofline(_):
    import numba

    @numba.njit
    def scatter(sums, slots, values, turns):
        for _ in range(turns):
            for k in range(slots.size):
                sums[slots[k]] += values[k]

    rng, terms = np.random.default_rng(0), 1422 * 2 * 181 * 51
    # Each term adds to one bin. Here its place and value are known, and all is in cache.
    slots = rng.integers(51 * 52, size=4096, dtype=np.uint32)
    least = _cpu(partial(scatter, np.zeros(51 * 52), slots, rng.random(4096), 10**4)) / 4096e4
    ours = _cpu(kernels.dense(kernels.EVEN)[0], 15) / terms
    print(f"  binning: {1e9 * ours:.2f} ns a term; adding alone {1e9 * least:.2f} ns")

    curves, values = rng.random((2**14, 181)), 501**2 * 4 * 181
    writing = _cpu(partial(np.copyto, np.empty_like(curves), curves)) / curves.size
    sorting = _cpu(partial(np.sort, curves)) / curves.size
    whole = _cpu(partial(questions.fitted("linear").frontier, **even(501)), 1)
    ours = (whole - ours * terms * 501 / 51) / values
    print(
        f"  a dense frontier, less its binning: {1e9 * ours:.1f} ns a value; one copy "
        f"{1e9 * writing:.1f} ns, and a sorted copy {1e9 * sorting:.1f} ns"
    )
