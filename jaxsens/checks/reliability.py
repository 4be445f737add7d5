"""Whether a fit's limits can be trusted, and if not, why and what to do.

docs/inference.md lists these rules. Their cut-offs were set on bench/stress.py.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..engine.study import Study
from ..engine.weights import selection
from ..engine.weights.populations import by_unit, effective_size
from . import overlap

_OUTSIDE_NOTED, _OUTSIDE = 0.05, 0.1  # Shares of the population.
_BURDEN, _BURDENED = 0.1, 0.1
_CLIPPING_COST = 0.05
_LEAST_UNITS = 10
_LEFTOVER = 0.75  # In standard errors.
_CONTRADICTED = 4.0  # Likewise.
_HARDLY_FOLLOWED, _HARDLY_FOLLOWED_SHARE = 0.05, 0.1
_BY_CHANCE = 1e-6
_TRIM = "trim() (--trim) answers for the part of the population that the study covers."


class Finding(NamedTuple):
    """Something to say; if it is `serious`, results are not reliable."""

    text: str
    serious: bool


class Verdict(NamedTuple):
    """The reasons not to trust the limits, and lesser things to know."""

    reasons: tuple[str, ...]
    notes: tuple[str, ...]


def _ranges(study: Study) -> Iterator[Finding]:
    sample, level = study.repeated, study.raw_weights.level
    if not sample.has_target:
        return
    shares = (level @ rows for rows in overlap.outside_range(study).T)
    for column, x, share in zip(study.labels.columns, sample.x.T, shares, strict=False):
        if not share:
            continue
        here, there = x[: sample.n_source], x[level > 0]
        if column.level is not None:
            unseen = "has" if here.max() < there.max() else "has a level other than"
            text = (
                f"No overlap in {column.covariate!r}: {share:.1%} of the target {unseen} "
                f"{column.level!r}, which no source row has."
            )
            yield Finding(text + f" {_TRIM}" * bool(share > _OUTSIDE_NOTED), share > _OUTSIDE_NOTED)
        # By chance alone, 2/(n + 1) of the target falls outside.
        elif (excess := share - 6 / study.labels.rows[0]) > _OUTSIDE_NOTED:
            a, b, c, d = (
                column.decode(np.array([here.min(), here.max(), there.min(), there.max()])) + 0.0
            )
            yield Finding(
                f"Poor overlap in {column.covariate!r}: {share:.0%} of the target lies outside the "
                f"source's range (source {a:.4g} to {b:.4g}, target {c:.4g} to {d:.4g}). There the "
                f"result rests on extrapolation, which Λ does not cover. {_TRIM}",
                excess > _OUTSIDE,
            )


def _coverage(study: Study) -> Iterator[Finding]:
    sample, weights, probabilities = (
        study.repeated,
        study.raw_weights,
        study.nuisances.probabilities,
    )
    thin = weights.level @ (overlap.burden(study) > _BURDEN)
    worth = effective_size(weights.moved, sample.people)
    own = sample.weight * sample.in_source * (1 if sample.member is None else sample.member)
    kept = worth / effective_size(own, sample.people)
    if sample.departure is not None:
        yield Finding(
            f"Weighted to the summary, the study is worth {worth:.0f} of its "
            f"{study.labels.rows[0]} rows.",
            False,
        )
    lost = sample.has_target and weights.moved.sum() < 0.5
    between_samples = sample.transported and (kept < 0.1 or lost)
    if between_samples:
        yield Finding(
            "Poor overlap between the samples: reweighted to the target, the source is worth "
            f"{worth:.0f} of its {study.labels.rows[0]} rows, and the density ratio averages "
            f"{weights.moved.sum():.2f} where 1 is "
            f"expected.{overlap.largest_differences(study, 'samples_smd')} {_TRIM}",
            lost,
        )
    arms, share = overlap.borrowed_arms(study), (own * sample.arms).sum(1) / own.sum()
    extreme = weights.level @ (probabilities.propensity < 0.04 * np.minimum(share, 0.5)[:, None])[
        arms
    ].any(0)
    if extreme > 0.02 and sample.propensity is None:
        yield Finding(
            f"Poor overlap between the arms: {extreme:.0%} of the population has almost no chance "
            f"of one of them.{overlap.largest_differences(study, 'arms_smd')} {_TRIM}",
            False,
        )
    if thin > _BURDENED:
        where = overlap.largest_differences(study, "samples_smd" if between_samples else "arms_smd")
        yield Finding(
            f"For {thin:.0%} of the population, one arm of the study has next to no one like them, "
            f"so the result rests on extrapolation.{where} {_TRIM}",
            True,
        )


def _absent_arms(study: Study) -> Iterator[Finding]:
    sample = study.sample
    for arm, region, share in overlap.absent_arms(study):
        people = region.rows * sample.in_source * sample.people
        people = people * (1 if sample.member is None else sample.member)
        fitted = region.columns[0] >= len(study.labels.columns)
        where = overlap.largest_differences(study, "arms_smd") if fitted else ""
        yield Finding(
            f"No overlap where {overlap.region_in_words(study, region)}: that is "
            f"{100 * share:.2g}% of the population, and of the study's {people.sum():,.0f} people "
            f"there, {people @ sample.arms[arm]:,.0f} show an outcome in the "
            f"{('control', 'treated')[arm]} arm. The result rests on extrapolation.{where} {_TRIM}",
            True,
        )


def _clipping(study: Study) -> Iterator[Finding]:
    (propensities, ratios), cost = overlap.clipped_shares(study), overlap.clipping_cost(study)
    control, treated = study.weighting.floors
    said = [
        f"{100 * propensities:.2g}% of the propensities to [{treated:.2g}, {1 - control:.4g}]"
    ] * bool(propensities)
    said += [f"{100 * ratios:.2g}% of the density ratios to {study.weighting.max_ratio:g}"] * bool(
        ratios
    )
    serious = cost > _CLIPPING_COST
    if said or serious:
        yield Finding(
            f"Clipped {', and '.join(said) or 'the largest weights'}. That leaves about "
            f"{max(100 * cost, 0.01):.2g}% of the population to the outcome model alone."
            + f" Clip less with min_propensity= and max_ratio=; or {_TRIM}"
            * serious,
            serious,
        )


def _units(study: Study) -> Iterator[Finding]:
    sizes, sample = study.process().sizes, study.sample
    arm = int(sizes.units.argmin())
    kinds = [
        "clusters" if count < len(sample.weight[rows]) else "rows"
        for count, rows in zip(sample.units, sample.parts, strict=True)
    ]
    if sizes.units[arm] < _LEAST_UNITS:
        yield Finding(
            f"Weighted to the population, the {('control', 'treated')[arm]} arm is worth only "
            f"{sizes.units[arm]:.2g} independent {kinds[0]}; limits need {_LEAST_UNITS}. Use more "
            f"data or fewer covariates; or {_TRIM}",
            True,
        )
    if sample.transported and sizes.target_units < _LEAST_UNITS:
        yield Finding(
            f"The target is worth only {sizes.target_units:.2g} independent {kinds[-1]}; limits "
            f"need {_LEAST_UNITS}. Use a larger target, or ask about a wider part of it.",
            True,
        )


def _imbalance(study: Study) -> Iterator[Finding]:
    left = selection.leftover(study.repeated, study.nuisances, overlap.final_weights(study))
    if left.shift > _LEFTOVER:
        term = " × ".join(repr(study.labels.columns[k].label) for k in left.columns)
        fix = (
            "Try learner='mlp', or fewer covariates."
            if study.weighting.balance
            else "Fit with balance=True."
        )
        yield Finding(
            f"The weights leave {term} unbalanced, and it predicts the outcome. That could move "
            f"the result by {left.shift:.1f} standard errors. {fix}",
            True,
        )


def _stated_propensity(study: Study) -> Iterator[Finding]:
    sample = study.sample
    if sample.propensity is None:
        return
    weight, e = sample.weight * sample.in_source, sample.propensity
    propensity_residual = weight * ((sample.treatment == 1) - e)
    for number, feature in enumerate((np.ones(sample.size), np.log(e / (1 - e)), *sample.x.T)):
        feature = feature - (weight @ feature if number else 0)
        scores, size = by_unit(sample, propensity_residual * feature), np.sqrt(weight @ feature**2)
        # In a huge sample, a gap too small to matter would be significant too.
        if size > 1e-6 and abs(scores.sum()) > max(
            _CONTRADICTED * np.linalg.norm(scores), 0.02 * size * np.sqrt(weight @ (e - e**2))
        ):
            seen = (
                f"{weight @ (sample.treatment == 1):.0%} are treated, against the {weight @ e:.0%} "
                "that it states"
            )
            if number:
                by = (
                    "its own value" if number == 1 else repr(study.labels.columns[number - 2].label)
                )
                seen = f"treatment depends on {by} in another way than it states"
            yield Finding(
                f"The data contradict {study.labels.propensity}: {seen}. It must be the chance of "
                "the treated arm. Correct it, or leave it out to have it estimated.",
                True,
            )
            return


def _censoring(study: Study) -> Iterator[Finding]:
    sample, censored = study.repeated, study.nuisances.censored
    if censored is None:
        return
    complete = sample.event | (sample.outcome >= study.horizon)
    weight = study.raw_weights.arms * complete / np.maximum(censored.followed, 1e-3)
    heavy = (weight @ (censored.followed < _HARDLY_FOLLOWED) / (weight.sum(1) + 1e-300)).max()
    worth = effective_size(weight, sample.people).min()
    # With no one left to follow, the weights that remain add up to too little.
    reached = (weight.sum(1) / study.raw_weights.arms.sum(1)).min()
    said = (
        f"by the horizon, {study.horizon:g}: in one arm, those who were followed that long or had "
        f"the event are worth {worth:.0f} people"
    )
    fix = "Choose an earlier horizon= (--horizon)"
    if heavy > _HARDLY_FOLLOWED_SHARE or reached < 0.75:
        yield Finding(
            f"Censoring is heavy {said}, and stand for {min(reached, 1):.0%} of it. {fix}.", True
        )
    elif worth < 2 * _LEAST_UNITS:
        yield Finding(f"Weighted to the population, too few remain {said}. {fix}; or {_TRIM}", True)


def _unfollowed(study: Study) -> Iterator[Finding]:
    """Kinds of people whom no one stands for at the horizon, whatever the censoring model says."""
    sample = study.repeated
    if study.nuisances.censored is None:
        return
    for arm, weight in enumerate(study.raw_weights.arms):
        alive = weight * (1 - study.nuisances.cdf[arm, -1]) / weight.sum()
        followed = (weight > 0) & (sample.outcome >= study.horizon)
        count = np.unique(sample.pooled_unit[followed]).size
        for column, x in zip(study.labels.columns, sample.x.T if count else (), strict=False):
            beyond = max(alive @ (x < x[followed].min()), alive @ (x > x[followed].max()))
            if beyond > _OUTSIDE and (1 - beyond / alive.sum()) ** count < _BY_CHANCE:
                yield Finding(
                    f"Censoring is heavy at some values of {column.covariate!r}: {beyond:.0%} of "
                    f"the population would outlast the horizon, {study.horizon:g}, but no one "
                    "like them in one arm was followed that long. Choose an earlier horizon= "
                    "(--horizon).",
                    True,
                )
                return


_RULES = (
    _ranges, _absent_arms, _coverage, _clipping, _units, _imbalance, _stated_propensity,
    _censoring, _unfollowed,
)  # fmt: skip


def verdict(study: Study) -> Verdict:
    if "verdict" not in study.kept:
        found = [finding for rule in _RULES for finding in rule(study)]
        study.kept["verdict"] = Verdict(
            *(
                tuple(f.text for f in found if bool(f.serious) == serious)
                for serious in (True, False)
            )
        )
    kept: Verdict = study.kept["verdict"]
    return kept
