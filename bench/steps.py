"""Counts the sequential steps of a lowered program, for a platform that need not be present."""

import re

import jax
import numpy as np

from jaxsens import kernels


def shapes(n1, n0, thresholds=181, grid=51):
    """Arguments for `one_step`, with no data behind them."""

    def array(*shape):
        return jax.ShapeDtypeStruct(shape, np.float64)

    source = kernels.Source(array(2, n1, thresholds), array(2, n1), *[array(n1)] * 3)
    target = kernels.Target(array(2, n0, thresholds), array(2, n0), array(n0))
    return source, target, array(thresholds), array(grid), array(grid)


def _trips(loop):
    """A counted loop compares its counter with a constant; any other counts as one step."""
    found = re.search(
        r"constant dense<(\d+)> : tensor<i", "".join(map(str, loop.regions[0].blocks[0]))
    )
    return int(found[1]) if found else 1


def _decided_at_run_time(child):
    """A choice of platform lowers to a conditional too, but on a constant."""
    if child.operation.name not in ("stablehlo.case", "stablehlo.if") or len(child.regions) < 2:
        return False
    return getattr(child.operands[0].owner, "name", None) != "stablehlo.constant"


def sequential_steps(traced, platform):
    """How often innermost loop bodies run, and how many conditionals are decided at run time."""
    module = traced.lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {function.attributes["sym_name"].value: function for function in module.body}

    def count(operation):
        inner = []
        for child in (op for region in operation.regions for block in region for op in block):
            name = child.operation.name
            found = count(
                functions[child.attributes["callee"].value] if name == "func.call" else child
            )
            if name == "stablehlo.while":
                found = _trips(child) * np.maximum(found, [1, 0])
            inner.append(found + [0, _decided_at_run_time(child)])
        return sum(inner, np.zeros(2, int))

    return tuple(count(functions["main"]).tolist())
