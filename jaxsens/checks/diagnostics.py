"""Checks on overlap, on the learners, and on the regularity that multipliers assume."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsens_kernels import confounding_envelope

from ..inference.process import Process, Query, estimate
from ..inference.study import Study
from ..results.diagnostics import Diagnostics
from ..runtime.compiling import compiled
from .overlap import balance, clipped_shares, effective_size, row_weights

_NEAR_SWITCH = 0.02
_CROWDED_SWITCH = 0.25


def auc(score: np.ndarray, label: np.ndarray, weight: np.ndarray) -> float:
    """The weighted area under the ROC curve; ties count half."""
    rank = np.unique(score, return_inverse=True)[1]
    yes, no = (np.bincount(rank, weight * (label == value)) for value in (True, False))
    return float(yes @ (np.cumsum(no) - no / 2) / (yes.sum() * no.sum()))


def weighted_quantile(values: np.ndarray, weight: np.ndarray, level: float) -> float:
    return float(np.quantile(values, level, weights=weight, method="inverted_cdf"))


def _histograms(study: Study, e: np.ndarray, ratio: np.ndarray) -> pd.DataFrame:
    sample = study.sample
    source = np.arange(sample.size) < sample.n_source
    arms = {
        "control": source & (sample.treatment == 0),
        "treated": source & (sample.treatment == 1),
    }
    scores = [("propensity", e, np.linspace(0, 1, 41), arms)]
    if sample.has_target:
        # Supplied nuisances give no ratio for the target's own rows.
        groups = {"source": source} | ({} if study.plan is None else {"target": ~source})
        positive = np.maximum(ratio, 1e-8)
        edges = np.geomspace(positive.min() / 1.01, positive.max() * 1.01, 41)
        scores.append(("density_ratio", positive, edges, groups))
    frames = []
    for score, values, edges, groups in scores:
        for group, rows in groups.items():
            mass = np.histogram(values[rows], edges, weights=sample.weight[rows])[0]
            columns = {"left": edges[:-1], "right": edges[1:], "share": mass / mass.sum()}
            frames.append(pd.DataFrame({"score": score, "group": group, **columns}))
    return pd.concat(frames, ignore_index=True)


def _cdf_calibration(study: Study) -> pd.DataFrame:
    sample, rows = study.sample, []
    some = np.unique(np.linspace(0, study.thresholds.size - 1, 21).round().astype(int))
    some = some[study.thresholds[some] < study.of_source(sample.outcome).max()]
    for arm in (0, 1):
        own = np.flatnonzero(study.of_source(sample.treatment) == arm)
        predicted = study.nuisances.cdfs[0][arm][np.ix_(own * study.repeats, some)].ravel()
        happened = (sample.outcome[own, None] <= study.thresholds[some]).ravel()
        weight, tenth = (
            np.repeat(sample.weight[own], some.size),
            (predicted * 10).astype(int).clip(0, 9),
        )
        mass, *totals = (np.bincount(tenth, weight * v, 10) for v in (1, predicted, happened))
        rows += [
            (arm, totals[0][k] / mass[k], totals[1][k] / mass[k], mass[k] / mass.sum())
            for k in np.flatnonzero(mass)
        ]
    return pd.DataFrame(rows, columns=["arm", "predicted", "observed", "share"])


@compiled()
def _switch_margins(
    process: Process, index: jax.Array, query: Query
) -> tuple[jax.Array, jax.Array]:
    """The least distance to a switch, and the share of the target near one, [..., arm, side]."""
    rows, (gammas, lams) = process.samples[-1], query.pairs()
    level = jnp.asarray(rows.level)

    def one(inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        index, gamma, lam = inputs
        p = jnp.take_along_axis(rows.cdf, index[:, None, :], axis=2).swapaxes(1, 2)
        p = jnp.where(jnp.arange(2)[:, None] == 0, p, 1 - p)
        q = confounding_envelope(p, rows.propensity[:, None], gamma).lower
        # At a bound of 1 the two pieces are the same line, so there is no switch.
        gaps = [
            jnp.where(b > 1, jnp.abs(v - b / (b + 1)), jnp.inf) for v, b in ((p, gamma), (q, lam))
        ]
        gap = jnp.minimum(*gaps)
        return gap.min(-1), jnp.where(gap < _NEAR_SWITCH, level, 0).sum(-1)

    flat = jnp.minimum(index, rows.cdf.shape[2] - 1).reshape(2, 2, -1).transpose(2, 0, 1)
    return jax.lax.map(one, (flat, *(jnp.tile(v, query.taus.size) for v in (gammas, lams))))


def _regularity(study: Study, query: Query) -> pd.DataFrame:
    with jax.enable_x64(True):
        process = study.process()
        fitted = estimate(process, query, False)
        margin, near = jax.device_get(_switch_margins(process, fitted.crossing, query))
        quantile = np.asarray(fitted.quantiles).reshape(2, 2, -1).transpose(2, 0, 1).ravel()
    axes = [query.taus, query.gammas, query.lams, [0, 1], ["upper", "lower"]]
    frame = pd.MultiIndex.from_product(
        axes, names=["tau", "gamma", "lam", "arm", "bound"]
    ).to_frame(index=False)
    atom = pd.Series(quantile).map(dict(zip(*study.atoms(), strict=True))).astype(float).fillna(0)
    frame = frame.assign(
        quantile=quantile, atom=atom, switch_margin=margin.ravel(), near_switch=near.ravel()
    )
    return frame.assign(prefer_subsampling=frame.near_switch > _CROWDED_SWITCH)


def _advice(regularity: pd.DataFrame) -> list[str]:
    notes = []
    if regularity.prefer_subsampling.any():
        worst = regularity.loc[regularity.near_switch.idxmax()]
        notes.append(
            f"At τ = {worst.tau:g}, Γ = {worst.gamma:g}, Λ = {worst.lam:g}, "
            f"{worst.near_switch:.0%} of the target sits at a switch of the envelope, where "
            "multipliers are not exact. Compare with method='subsample'."
        )
    if regularity.atom.any():
        worst = regularity.loc[regularity.atom.idxmax()]
        notes.append(
            f"A quantile bound falls on the atom at {worst['quantile']:g} ({worst.atom:.0%} of "
            "outcomes). The default band allows for that. Avoid band='wald', and prefer "
            "method='subsample' for a frontier with band='uniform'."
        )
    return notes


def diagnose(study: Study, query: Query) -> Diagnostics:
    """All diagnostics; with repeated cross-fitting, those of the nuisances use the first split."""
    sample, n = study.sample, study.sample.n_source
    e, ratio = map(study.first_split, study.nuisances[1:])
    weight, treated = sample.weight[:n], sample.treatment[:n] == 1
    moved, inverse = row_weights(study)
    table, calibration, regularity = (
        balance(study),
        _cdf_calibration(study),
        _regularity(study, query),
    )
    propensities, ratios = clipped_shares(study)
    metrics: dict[str, float] = {
        "source_rows": study.rows[0],
        "treated_share": weight @ treated,
        "propensity_auc": auc(e[:n], treated, weight),
        "propensity_clipped_share": propensities,
        "effective_size_source": effective_size(moved),
        "effective_size_control": effective_size(inverse[~treated]),
        "effective_size_treated": effective_size(inverse[treated]),
        "max_abs_smd_arms": table.arms_smd.abs().max(),
        "cdf_calibration_error": (calibration.predicted - calibration.observed).abs()
        @ calibration.share
        / 2,
        "largest_atom": study.atoms(0)[1].max(initial=0),
        "largest_share_near_switch": regularity.near_switch.max(),
    }
    if sample.has_target:
        metrics.update(
            target_rows=study.rows[1],
            density_ratio_mean=moved.sum(),
            density_ratio_clipped_share=ratios,
        )
        for percent in (5, 50, 95, 99):
            metrics[f"density_ratio_q{percent:02}"] = weighted_quantile(
                ratio[:n], weight, percent / 100
            )
    if sample.has_target and study.plan is not None:
        here, there = sample.x[:n], sample.x[n:]
        outside = ((there < here.min(0)) | (there > here.max(0))).any(1)
        metrics["sampling_auc"] = auc(ratio, np.arange(sample.size) >= n, sample.weight)
        metrics["max_abs_smd_samples"] = table.samples_smd.abs().max()
        metrics["target_outside_source_range"] = sample.weight[n:] @ outside
    frame = pd.DataFrame(
        {"metric": list(metrics), "value": np.array(list(metrics.values()), float)}
    ).dropna()
    tables = {
        "balance": table,
        "overlap": _histograms(study, e, ratio),
        "cdf_calibration": calibration,
        "regularity": regularity,
    }
    notes = (*study.warnings, *_advice(regularity))
    return Diagnostics(frame.reset_index(drop=True), "Diagnostics", study.outcome, notes, tables)
