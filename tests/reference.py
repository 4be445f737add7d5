"""The paper's formulas as plain loops and linear programs, sharing no code with the package."""

import numpy as np
from scipy.optimize import linprog


def bound_and_slopes(p, e, gamma, lam, side, product=False):
    """G, G_p and G_e for scalars; each side is written out, with no reflection."""
    low, high, d_low, d_high = e + (1 - e) / gamma, e + gamma * (1 - e), 1 - 1 / gamma, 1 - gamma
    if product:
        low, high, d_low, d_high, lam = low / lam, high * lam, d_low / lam, d_high * lam, 1
    if side == 0:
        q, by_p, by_e = max(
            (low * p, low, d_low * p), (1 - high * (1 - p), high, -d_high * (1 - p))
        )
        value, slope = max((q / lam, 1 / lam), (1 - lam * (1 - q), lam))
    else:
        q, by_p, by_e = min(
            (high * p, high, d_high * p), (1 - low * (1 - p), low, -d_low * (1 - p))
        )
        value, slope = min((q * lam, lam), (1 - (1 - q) / lam, 1 / lam))
    return value, slope * by_p, slope * by_e


def row_terms(source, target, thresholds, gamma, lam, known=False, product=False):
    """Each source row's weighted ζ, and each target row's b: [arm, side, threshold, row]."""
    zeta = np.zeros((2, 2, len(thresholds), len(source.weight)))
    level = np.zeros((2, 2, len(thresholds), len(target.weight)))
    for a, side, y, i in np.ndindex(zeta.shape):
        p, e, given = source.cdf[a, i, y], source.propensity[a, i], float(source.treatment[i] == a)
        _, by_p, by_e = bound_and_slopes(p, e, gamma, lam, side, product)
        score = by_p * given / e * (float(source.outcome[i] <= thresholds[y]) - p)
        zeta[a, side, y, i] = source.weight[i] * (score + (0 if known else by_e * (given - e)))
    for a, side, y, i in np.ndindex(level.shape):
        p, e = target.cdf[a, i, y], target.propensity[a, i]
        level[a, side, y, i] = bound_and_slopes(p, e, gamma, lam, side, product)[0]
    return zeta, level


def one_step(source, target, thresholds, gammas, lams, **options):
    out = np.zeros((2, 2, len(thresholds), len(gammas), len(lams)))
    for g, k in np.ndindex(out.shape[3:]):
        zeta, level = row_terms(source, target, thresholds, gammas[g], lams[k], **options)
        out[..., g, k] = zeta.sum(-1) + level @ target.weight
    return out


def two_layer_program(mass, objective, e, gamma, lam):
    """The least and greatest `objective · t` over the target laws that both layers allow."""
    eye, ones, zeros = np.eye(len(mass)), np.ones(len(mass)), np.zeros(len(mass))
    limits = [(r * (e + (1 - e) / gamma), r * (e + (1 - e) * gamma)) for r in mass]

    def solve(sign):
        return (
            sign
            * linprog(
                np.r_[zeros, sign * np.asarray(objective, float)],
                np.r_[np.c_[eye, -lam * eye], np.c_[-lam * eye, eye]],
                np.r_[zeros, zeros],
                [np.r_[ones, zeros], np.r_[zeros, ones]],
                [1, 1],
                limits + [(0, 1)] * len(mass),
                options={
                    "primal_feasibility_tolerance": 1e-10,
                    "dual_feasibility_tolerance": 1e-10,
                },
            ).fun
        )

    return solve(1), solve(-1)
