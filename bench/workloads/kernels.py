"""The kernels over dense grids."""

import importlib.util
import sys
from functools import partial

import numpy as np

from .timing import clock, even, peak, race, release

EVEN = tuple(even(51).values())


def dense(grid, dtype=np.float64):
    """Our call, and the same inputs for JAX rivals and for host rivals."""
    import jax

    import rivals
    from jaxsens import kernels

    jax.config.update("jax_enable_x64", True)
    host = *rivals.workload(dtype=dtype), *(axis.astype(dtype) for axis in grid)
    device = jax.device_put(host)
    return partial(kernels.one_step, *device), device, host


def released_kernels():
    path = f"{release().name}/kernels/jaxsens_kernels/__init__.py"
    spec = importlib.util.spec_from_file_location("released_kernels", path)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])
    return sys.modules[spec.name]


def grid(_):
    import jax

    import rivals
    from jaxsens import kernels

    ours, device, host = dense(EVEN)
    rivals_ = {
        "Numba": partial(rivals.numba_loop, *host),
        "the release": partial(released_kernels().one_step, *device),
    }
    race({"one_step": ours, **rivals_}, 15)
    inside = {"one_step inside jit": kernels, "the release's": released_kernels()}
    race({name: partial(jax.jit(own.one_step), *device) for name, own in inside.items()}, 15)
    irregular = dense((EVEN[0], np.random.default_rng(0).uniform(1, 3, 51)))
    assert np.abs(irregular[0]() - rivals.numba_loop(*irregular[2])).max() < 1e-10
    geometric = dense((EVEN[0], np.geomspace(1, 3, 51)))[0]
    race({"one_step": ours, "random Λ grid": irregular[0], "geometric Λ grid": geometric}, 15, 0)
    single = dense(EVEN, np.float32)[0]
    race({"one_step": ours, "one_step in float32": single}, 5, 0)
    # The score jumps at a switch, so rounding a row across one moves that entry by a step.
    gap = np.abs(np.asarray(single()) - ours())
    assert np.mean(gap > 1e-5) < 1e-3
    print(
        f"  float32: {np.mean(gap > 1e-5):.3%} of entries off by over 1e-5, up to {gap.max():.0e}"
    )
    print(" ", peak(), "so far")
    race({"one_step": ours, "nested lax.map": partial(rivals.nested_map, *device)}, 1)
    answer, base = ours(), np.median([clock(ours)[0] for _ in range(5)])
    # These two take minutes and tens of GB in one piece, so three Γ values are scaled up.
    for name, rival, inputs in (
        ("NumPy loop", rivals.numpy_loop, host),
        ("jit(vmap)", rivals.plain_vmap, device),
    ):
        run = partial(rival, *inputs[:3], inputs[3][::25], inputs[4])
        assert np.abs(run() - answer[..., ::25, :]).max() < 1e-10
        took = 17 * clock(run)[0]
        print(f"  {name:28}{took:8.3f} s {took / base:7.2f}× ours; 17 times that of 3 Γ values")


def wide(_):
    import rivals

    ours, _, host = dense((np.linspace(1, 4, 201), np.linspace(1, 3, 201)))
    race({"one_step, 201 × 201": ours, "Numba": partial(rivals.numba_loop, *host)}, 2)


def band(_):
    import jax

    from jaxsens import kernels

    (_, inputs, _), key = dense(EVEN), jax.random.key(0)
    compiled = clock(lambda: kernels.multiplier_supremum.lower(key, *inputs).compile())
    took, draws = clock(lambda: compiled[1](key, *inputs))
    print(f"  joint band {took:.1f} s; compile {compiled[0]:.1f} s; {peak()}")
    direct = kernels.multiplier_supremum(
        key, *inputs[:3], *(x[::25] for x in inputs[3:]), algorithm="direct"
    )
    assert np.abs(draws[::25, ::25] - direct).max() < 1e-5
    rng = np.random.default_rng(0)
    values, noise = (
        rng.random((4 * 181 * 51, 1422), np.float32),
        rng.random((1422, 399), np.float32),
    )
    product = partial(
        jax.jit(partial(jax.numpy.matmul, precision="highest")), *jax.device_put((values, noise))
    )
    for name, run in (("XLA", product), ("NumPy", partial(np.matmul, values, noise))):
        bare = 51 * np.median([clock(run)[0] for _ in range(7)])
        print(f"  float32 products in {name} {bare:.1f} s (51 × one Γ), {bare / took:.2f}× ours")


def steps(_):
    import jax

    from jaxsens import kernels
    from steps import sequential_steps, shapes

    jax.config.update("jax_enable_x64", True)
    for name, module in (("ours", kernels), ("the release", released_kernels())):
        band = module.multiplier_supremum.trace(jax.random.key(0), *shapes(1009, 413))
        million = module.one_step.trace(*shapes(600_000, 400_000))
        for what, traced in (("multiplier_supremum", band), ("one_step, a million rows", million)):
            print(f"  {name}, {what}: steps and conditionals {sequential_steps(traced, 'cuda')}")
