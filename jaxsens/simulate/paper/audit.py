"""The paper's Experiment 1: the closed forms against linear programs and each other."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsens_kernels import envelope, least_favourable_tilts, product_envelope

from ...errors import check_count, check_seed
from ...runtime.progress import track

_SUPPORTS = (2, 3, 5, 8, 12, 20)
_LEVELS = (1, 1.05, 1.25, 1.5, 2, 3, 5, 8)
_TOLERANCE = 1e-9


def _cases(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    """Masses (zero past each support), events, their probabilities, e, Γ and Λ."""
    support = rng.choice(_SUPPORTS, count)[:, None]
    mass = rng.gamma(2, size=(count, max(_SUPPORTS))) * (np.arange(max(_SUPPORTS)) < support)
    mass /= mass.sum(1, keepdims=True)
    event = np.arange(max(_SUPPORTS)) < rng.integers(0, support + 1)
    p = (mass * event).sum(1) / mass.sum(1)
    return mass, event, p, rng.uniform(0.02, 0.98, count), *rng.choice(_LEVELS, (2, count))


def _solve(mass: np.ndarray, objective: np.ndarray, e: float, gamma: float, lam: float) -> float:
    """The least `objective · t` over the study's law q and the target's law t."""
    from scipy.optimize import linprog

    objective, mass = objective[mass > 0], mass[mass > 0]
    eye = np.eye(mass.size)
    solution = linprog(
        np.r_[0 * mass, objective],
        A_ub=np.block([[eye / lam, -eye], [-lam * eye, eye]]),
        b_ub=np.zeros(2 * mass.size),
        A_eq=np.kron(np.eye(2), np.ones(mass.size)),
        b_eq=[1, 1],
        bounds=[(r * (e + (1 - e) / gamma), r * (e + (1 - e) * gamma)) for r in mass]
        + [(0, None)] * mass.size,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return float(solution.fun) if solution.success else np.inf


def _programs(rng: np.random.Generator, count: int) -> dict[str, Any]:
    mass, event, p, *rest = _cases(rng, count // 2)
    solved = [
        [sign * _solve(mass[k], sign * event[k], *(v[k] for v in rest)) for sign in (1, -1)]
        for k in track(range(p.size), "Linear programs")
    ]
    error = np.abs(np.transpose(solved) - jax.device_get(jax.jit(envelope)(p, *rest)))
    return {
        "lp_solves": error.size,
        "lp_error_lower": error[0].max(),
        "lp_error_upper": error[1].max(),
        "lp_error_boundary": error[:, (p == 0) | (p == 1)].max(initial=0),
    }


def _algebra(rng: np.random.Generator, count: int) -> dict[str, Any]:
    _, _, p, e, gamma, lam = _cases(rng, count)
    example = 0.7, 0.1, 2, 1.5
    arguments = [np.append(*pair) for pair in zip((p, e, gamma, lam), example, strict=True)]
    nested, product = (np.array(jax.jit(f)(*arguments)) for f in (envelope, product_envelope))
    (low, high), (looser_low, looser_high) = nested[:, :-1], product[:, :-1]
    width, wider = high - low, looser_high - looser_low
    strict, nontrivial = wider > width + 1e-10, (gamma > 1) & (lam > 1) & (p > 0) & (p < 1)
    return {
        "algebraic_cases": count,
        "dominance_violations": ((looser_low > low + 1e-12) | (looser_high < high - 1e-12)).sum(),
        "mean_product_overwidth": (wider - width).mean(),
        "strictly_looser_share": strict.mean(),
        "strictly_looser_share_nontrivial": strict[nontrivial].mean(),
        "width_ratio_q99_nontrivial": np.quantile(wider[nontrivial] / width[nontrivial], 0.99),
        "example_nested_lower": nested[0, -1],
        "example_product_lower": product[0, -1],
    }


def _paths(rng: np.random.Generator, count: int) -> dict[str, Any]:
    mass, _, _, *rest = _cases(rng, count)
    h, r = np.array(jax.jit(least_favourable_tilts)(mass, *rest))
    e, gamma, lam = (values[:, None] for values in rest)
    paths = np.array(jax.jit(envelope)(mass.cumsum(1), e, gamma, lam))
    violations = [
        np.abs((mass * h * r).cumsum(-1) - paths),
        np.abs((mass * h).sum(-1) - 1),
        np.abs(paths[..., -1] - 1),
        -np.diff(paths, prepend=0),
        paths[0] - paths[1],
        np.maximum(e + (1 - e) / gamma - h, h - e - (1 - e) * gamma),
        np.maximum(1 / lam - r, r - lam),
    ]
    return {"paths": count, "path_violation": max(part.max() for part in violations)}


def audit(
    *, programs: int = 6_000, cases: int = 200_000, paths: int = 20_000, seed: int = 0
) -> pd.DataFrame:
    """A frame of `metric`, `value` and `passed`; half the programs solve for each side."""
    counts = [
        check_count(n, v, low, 10**7)
        for n, v, low in (("programs", programs, 2), ("cases", cases, 100), ("paths", paths, 1))
    ]
    rng, metrics = np.random.default_rng(check_seed(seed)), {}
    with jax.enable_x64(True):
        for part, count in zip((_programs, _algebra, _paths), counts, strict=True):
            metrics.update(part(rng, count))
    frame = pd.DataFrame(
        {"metric": list(metrics), "value": np.array(list(metrics.values()), float)}
    )
    return frame.assign(
        passed=~frame.metric.str.contains("error|violation") | (frame.value < _TOLERANCE)
    )
