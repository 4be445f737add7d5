"""Checks on overlap, on the learners, and on the regularity that multipliers assume."""

from collections import Counter

import numpy as np
import pandas as pd

from jaxsens_kernels.envelopes import tilt_limits

from ..data.labels import Reading
from ..engine.process.atoms import atoms
from ..engine.process.curves import Query, estimate
from ..engine.reliability.overlap import clipped_shares, clipping_cost, final_weights, outside_range
from ..engine.reliability.sharpness import sharpness
from ..engine.study import Study
from ..engine.weights.populations import effective_size
from ..nuisance.folds import Stage
from ..nuisance.learners.cdfs import at_rows
from ..results.diagnostics import Diagnostics
from .narrowing import left_out
from .overlap import balance
from .reliability import not_sharp, verdict

_SWITCH_ROWS = 20_000  # Enough for a share.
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
    sample = study.repeated
    source = sample.in_source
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
    sample, censored, rows = study.repeated, study.nuisances.censored, []
    some = np.unique(np.linspace(0, study.thresholds.size - 1, 21).round().astype(int))
    some = some[study.thresholds[some] < sample.outcome[sample.arms.any(0)].max()]
    for arm in (0, 1):
        own = np.flatnonzero(sample.arms[arm])
        predicted = at_rows(study.nuisances.cdf, arm, some, own).ravel()
        below = sample.outcome[own] <= study.thresholds[some, None]
        happened = (below if censored is None else censored.below[np.ix_(some, own)]).ravel()
        weight, tenth = (
            np.tile(sample.weight[own], some.size),
            (predicted * 10).astype(int).clip(0, 9),
        )
        mass, *totals = (np.bincount(tenth, weight * v, 10) for v in (1, predicted, happened))
        rows += [
            (arm, totals[0][k] / mass[k], totals[1][k] / mass[k], mass[k] / mass.sum())
            for k in np.flatnonzero(mass)
        ]
    return pd.DataFrame(rows, columns=["arm", "predicted", "observed", "share"])


def _stages(study: Study) -> pd.DataFrame:
    """Means over splits and arms, with the terms that at least half of those fits found."""
    groups: dict[tuple[str, str], list[Stage]] = {}
    for stage in study.stages:
        groups.setdefault(stage[:2], []).append(stage)
    rows = []
    for names, fits in groups.items():
        found = Counter(kind for fit in fits for kind in fit.found).most_common()
        loss = np.average([fit.loss for fit in fits], weights=[fit.rows for fit in fits])
        rows.append((*names, loss, "; ".join(k for k, count in found if 2 * count >= len(fits))))
    return pd.DataFrame(rows, columns=["nuisance", "stage", "held_out_loss", "found"])


def _switch_margins(study: Study, crossing: np.ndarray, query: Query) -> np.ndarray:
    """[2, T, P, arm, side]: the least distance to a switch, and the population's share near one."""
    process, last = study.process(), study.thresholds.size - 1
    rows = np.flatnonzero(process.rows.level)
    rows = rows[:: rows.size // _SWITCH_ROWS + 1]
    level, e = process.rows.level[rows], process.table[:2, None, rows]
    found = []
    for places in np.moveaxis(crossing, 3, 0):
        for place, gamma, lam in zip(np.moveaxis(places, 2, 0), *query.pairs, strict=True):
            own = np.minimum(place, last)
            p = np.array([at_rows(process.cdf, arm, own[arm], rows) for arm in (0, 1)], float)
            p[:, 1] = 1 - p[:, 1]
            low, high = tilt_limits(e, gamma)
            q = np.maximum(low * p, 1 - high * (1 - p))
            # At a bound of 1 the two pieces are the same line, so there is no switch.
            gap = np.minimum(
                *(
                    np.where(b > 1, np.abs(v - b / (b + 1)), np.inf)
                    for v, b in ((p, gamma), (q, lam))
                )
            )
            found.append([gap.min(-1), (gap < _NEAR_SWITCH) @ level / level.sum()])
    return np.swapaxes(found, 0, 1)


def _regularity(study: Study, query: Query) -> pd.DataFrame:
    fitted = estimate(study.process(), query)
    margin, near = _switch_margins(study, fitted.crossing, query)
    quantile = fitted.quantiles.transpose(3, 2, 0, 1).ravel()
    axes = [query.taus, query.gammas, query.lams, [0, 1], ["upper", "lower"]]
    frame = pd.MultiIndex.from_product(
        axes, names=["tau", "gamma", "lam", "arm", "bound"]
    ).to_frame(index=False)
    atom = (
        pd.Series(quantile)
        .map(dict(zip(*atoms(study.sample), strict=True)))
        .astype(float)
        .fillna(0)
    )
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


def _overlap_metrics(study: Study, table: pd.DataFrame) -> dict[str, float]:
    sample, weights, ratio = (
        study.repeated,
        study.raw_weights,
        study.nuisances.probabilities.density_ratio,
    )
    n, metrics = sample.n_source, {}
    if sample.transported:
        if sample.has_target or sample.summary_size:
            metrics["target_rows"] = sample.summary_size or study.labels.rows[1]
        metrics.update(
            density_ratio_mean=weights.moved.sum(),
            density_ratio_clipped_share=clipped_shares(study)[1],
        )
        for percent in (5, 50, 95, 99):
            metrics[f"density_ratio_q{percent:02}"] = weighted_quantile(
                ratio[:n], sample.weight[:n], percent / 100
            )
    if sample.has_target and study.plan is not None:
        metrics["sampling_auc"] = auc(ratio, ~sample.in_source, sample.weight)
        metrics["max_abs_smd_samples"] = table.samples_smd.abs().max()
        metrics["target_outside_source_range"] = weights.level @ outside_range(study).any(1)
    return metrics


def _outcome_metrics(study: Study) -> dict[str, float]:
    sample, metrics = study.sample, {}
    for arm, name in enumerate(("control", "treated")):
        weight = sample.weight * sample.in_source * (sample.treatment == arm)
        if sample.observed is not None:
            metrics[f"missing_share_{name}"] = weight @ ~sample.observed / weight.sum()
        if sample.event is not None:
            lost = sample.arms[arm] & ~sample.ended & (sample.outcome < study.horizon)
            metrics |= {
                "horizon": study.thresholds[-1],
                f"censored_share_{name}": weight @ lost / weight.sum(),
            }
        if sample.competing is not None:
            competed = sample.competing & (sample.outcome <= study.horizon)
            metrics[f"competing_share_{name}"] = weight @ competed / weight.sum()
    return metrics


def diagnose(study: Study, query: Query) -> Diagnostics:
    """All diagnostics."""
    sample, probabilities = study.repeated, study.nuisances.probabilities
    e, weight, treated = (
        probabilities.propensity[1],
        sample.weight * sample.in_source,
        sample.treatment == 1,
    )
    table, calibration, regularity = (
        balance(study),
        _cdf_calibration(study),
        _regularity(study, query),
    )
    control_size, treated_size = effective_size(final_weights(study).arms, sample.people)
    metrics: dict[str, float] = {
        "source_rows": study.labels.rows[0],
        "treated_share": weight @ treated,
        "propensity_auc": auc(e, treated, weight),
        "propensity_clipped_share": clipped_shares(study)[0],
        "effective_size_source": effective_size(study.raw_weights.moved, sample.people),
        "effective_size_control": control_size,
        "effective_size_treated": treated_size,
        "max_abs_smd_arms": table.arms_smd.abs().max(),
        "cdf_calibration_error": (calibration.predicted - calibration.observed).abs()
        @ calibration.share
        / 2,
        "cdf_error_explained": max(sharpness(study).figures.max(), 0),
        "largest_atom": atoms(study.sample, 0)[1].max(initial=0),
        "largest_share_near_switch": regularity.near_switch.max(),
        **_overlap_metrics(study, table),
        "clipping_cost": round(clipping_cost(study), 12),
        **_outcome_metrics(study),
    }
    frame = pd.DataFrame(
        {"metric": list(metrics), "value": np.array(list(metrics.values()), float)}
    ).dropna()
    tables = {
        "balance": table,
        "overlap": _histograms(study, e, probabilities.density_ratio),
        "cdf_calibration": calibration,
        "regularity": regularity,
        "stages": _stages(study),
        "columns": pd.DataFrame(study.labels.readings, columns=Reading._fields),
        "left_out": left_out(study),
    }
    reasons, notes = verdict(study)
    wide = not_sharp(study)
    warnings = (*reasons, *wide, *notes, *_advice(regularity), *study.notes)
    return Diagnostics(
        frame.reset_index(drop=True),
        "Diagnostics",
        study.labels,
        warnings,
        reasons,
        not wide,
        tables,
    )
