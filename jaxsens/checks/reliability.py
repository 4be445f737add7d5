"""The engine's rules in words: why a fit's limits cannot be trusted, and what to do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..engine.reliability import rules
from ..engine.reliability.empty_regions import Region
from ..engine.reliability.overlap import borrowed_arms, clipped_shares
from ..engine.reliability.rules import LEAST_UNITS, OUTSIDE_NOTED, Rule
from ..engine.reliability.sharpness import sharpness
from ..engine.study import Study
from ..engine.weights.populations import effective_size
from ..nuisance.learners.mlp import Auto
from ..nuisance.terms.words import in_words
from . import overlap

Rules = dict[str, Rule]
_TRIM = "trim() (--trim) answers for the part of the population that the study covers."


class Finding(NamedTuple):
    """Something to say; if it is `serious`, results are not reliable."""

    text: str
    serious: bool


class Verdict(NamedTuple):
    """The reasons not to trust the limits, and lesser things to know."""

    reasons: tuple[str, ...]
    notes: tuple[str, ...]


def _ranges(study: Study, found: Rules) -> Iterator[Finding]:
    sample, level, (failed, figures) = (
        study.repeated,
        study.raw_weights.level,
        found["outside_range"],
    )
    if figures is None:
        return
    columns = zip(study.labels.columns, sample.x.T, failed, *figures, strict=False)
    for column, x, serious, share, excess in columns:
        if not share:
            continue
        here, there = x[: sample.n_source], x[level > 0]
        if column.level is not None:
            unseen = "has" if here.max() < there.max() else "has a level other than"
            text = (
                f"No overlap in {column.covariate!r}: {share:.1%} of the target {unseen} "
                f"{column.level!r}, which no source row has."
            )
            yield Finding(text + f" {_TRIM}" * bool(serious), serious)
        elif excess > OUTSIDE_NOTED:
            a, b, c, d = (
                column.decode(np.array([here.min(), here.max(), there.min(), there.max()])) + 0.0
            )
            yield Finding(
                f"Poor overlap in {column.covariate!r}: {share:.0%} of the target lies outside the "
                f"source's range (source {a:.4g} to {b:.4g}, target {c:.4g} to {d:.4g}). There the "
                f"result rests on extrapolation, which Λ does not cover. {_TRIM}",
                serious,
            )


def _absent_arms(study: Study, found: Rules) -> Iterator[Finding]:
    sample, (failed, figures), said = study.sample, found["empty_region"], set()
    past_range = np.flatnonzero(found["outside_range"].failed)  # These have been named already.
    for arm in np.flatnonzero(failed):
        region, share = Region(*(field[arm] for field in figures[0])), figures[1][arm]
        people = region.rows * sample.in_source * sample.people * sample.in_subgroup
        where, differences = overlap.region_in_words(study, region), ""
        if where in said or np.isin(region.columns, past_range).all():
            continue
        said.add(where)
        if region.columns[0] >= len(study.labels.columns):
            differences = overlap.largest_differences(study, "arms_smd")
        yield Finding(
            f"No overlap where {where}: that is {share:.{int(share < 0.1)}%} of the population, "
            f"but the study has {people.sum():,.0f} such, and {people @ sample.arms[arm]:,.0f} "
            f"with an outcome in the {('control', 'treated')[arm]} arm. So the result rests on "
            f"extrapolation.{differences} {_TRIM}",
            True,
        )


def _coverage(study: Study, found: Rules) -> Iterator[Finding]:
    sample, weights, (lost, mean) = study.repeated, study.raw_weights, found["lost_target"]
    worth = effective_size(weights.moved, sample.people)
    own = sample.weight * sample.in_source * sample.in_subgroup
    kept = worth / effective_size(own, sample.people)
    if sample.departure is not None:
        yield Finding(
            f"Weighted to the summary, the study is worth {worth:.0f} of its "
            f"{study.labels.rows[0]} rows.",
            False,
        )
    between_samples = sample.transported and (kept < 0.1 or lost)
    if between_samples:
        yield Finding(
            "Poor overlap between the samples: reweighted to the target, the source is worth "
            f"{worth:.0f} of its {study.labels.rows[0]} rows, and the density ratio averages "
            f"{mean:.2f} where 1 is expected."
            f"{overlap.largest_differences(study, 'samples_smd')} {_TRIM}",
            lost,
        )
    share = (own * sample.arms).sum(1, keepdims=True) / own.sum()
    slight = study.nuisances.probabilities.propensity < 0.04 * np.minimum(share, 0.5)
    extreme = weights.level @ slight[borrowed_arms(study)].any(0)
    if extreme > 0.02 and sample.propensity is None:
        yield Finding(
            f"Poor overlap between the arms: {extreme:.0%} of the population has almost no chance "
            f"of one of them.{overlap.largest_differences(study, 'arms_smd')} {_TRIM}",
            False,
        )
    if found["thin_overlap"].failed:
        where = overlap.largest_differences(study, "samples_smd" if between_samples else "arms_smd")
        yield Finding(
            f"For {found['thin_overlap'].figures:.0%} of the population, one arm of the study has "
            f"next to no one like them, so the result rests on extrapolation.{where} {_TRIM}",
            True,
        )


def _clipping(study: Study, found: Rules) -> Iterator[Finding]:
    (propensities, ratios), (serious, cost) = clipped_shares(study), found["clipping"]
    control, treated = study.weighting.floors
    said = [
        f"{100 * propensities:.2g}% of the propensities to [{treated:.2g}, {1 - control:.4g}]"
    ] * bool(propensities)
    if ratios:
        said.append(f"{100 * ratios:.2g}% of the density ratios to {study.weighting.max_ratio:g}")
    if said or serious:
        yield Finding(
            f"Clipped {', and '.join(said) or 'the largest weights'}. That leaves about "
            f"{max(100 * cost, 0.01):.2g}% of the population to the outcome model alone."
            + f" Clip less with min_propensity= and max_ratio=; or {_TRIM}"
            * bool(serious),
            serious,
        )


def _units(study: Study, found: Rules) -> Iterator[Finding]:
    sample, units = study.sample, found["small_arm"].figures
    kinds = [
        "clusters" if count < len(sample.weight[rows]) else "rows"
        for count, rows in zip(sample.units, sample.parts, strict=True)
    ]
    if found["small_arm"].failed:
        yield Finding(
            f"Weighted to the population, the {('control', 'treated')[units.argmin()]} arm is "
            f"worth only {units.min():.2g} independent {kinds[0]}; limits need {LEAST_UNITS}. Use "
            f"more data or fewer covariates; or {_TRIM}",
            True,
        )
    if found["small_target"].failed:
        yield Finding(
            f"The target is worth only {found['small_target'].figures:.2g} independent "
            f"{kinds[-1]}; limits need {LEAST_UNITS}. Use a larger target, or ask about a wider "
            "part of it.",
            True,
        )


def _imbalance(study: Study, found: Rules) -> Iterator[Finding]:
    failed, left = found["imbalance"]
    if failed:
        names = [repr(column.label) for column in study.labels.columns]
        term = in_words(left.term, names, study.pool.curved)
        fix = (
            "Try learner='auto', or fewer covariates."
            if study.weighting.balance
            else "Fit with balance=True."
        )
        yield Finding(
            f"The weights leave {term} unbalanced, and it predicts the outcome. That could move "
            f"the result by {left.shift:.1f} standard errors. {fix}",
            True,
        )


def _stated_propensity(study: Study, found: Rules) -> Iterator[Finding]:
    failed, shares = found["stated_propensity"]
    for number in np.flatnonzero(failed)[:1]:
        seen = f"{shares[0]:.0%} are treated, against the {shares[1]:.0%} that it states"
        if number:
            by = "its own value" if number == 1 else repr(study.labels.columns[number - 2].label)
            seen = f"treatment depends on {by} in another way than it states"
        yield Finding(
            f"The data contradict {study.labels.propensity}: {seen}. It must be the chance of "
            "the treated arm. Correct it, or leave it out to have it estimated.",
            True,
        )


def _censoring(study: Study, found: Rules) -> Iterator[Finding]:
    failed, figures = found["censoring"]
    if not failed.any():
        return
    said = (
        f"by the horizon, {study.horizon:g}: in one arm, those who were followed that long or had "
        f"the event are worth {figures[0]:.0f} people"
    )
    fix, reached = "Choose an earlier horizon= (--horizon)", min(figures[1], 1)
    if failed[0]:
        yield Finding(f"Censoring is heavy {said}, and stand for {reached:.0%} of it. {fix}.", True)
    else:
        yield Finding(f"Weighted to the population, too few remain {said}. {fix}; or {_TRIM}", True)


def _unfollowed(study: Study, found: Rules) -> Iterator[Finding]:
    failed, beyond = found["unfollowed"]
    for arm, column in np.argwhere(failed)[:1] if failed.any() else ():
        yield Finding(
            f"Censoring is heavy at some values of {study.labels.columns[column].covariate!r}: "
            f"{beyond[arm, column]:.0%} of the population would outlast the horizon, "
            f"{study.horizon:g}, but no one like them in one arm was followed that long. Choose "
            "an earlier horizon= (--horizon).",
            True,
        )


_WORDS = (
    _ranges, _absent_arms, _coverage, _clipping, _units, _imbalance, _stated_propensity,
    _censoring, _unfollowed,
)  # fmt: skip


def verdict(study: Study) -> Verdict:
    if "verdict" not in study.kept:
        found = [finding for word in _WORDS for finding in word(study, rules.apply(study))]
        study.kept["verdict"] = Verdict(
            *(
                tuple(f.text for f in found if bool(f.serious) == serious)
                for serious in (True, False)
            )
        )
    kept: Verdict = study.kept["verdict"]
    return kept


def not_sharp(study: Study) -> tuple[str, ...]:
    """The warning for bounds beyond (1, 1), if the fitted CDFs call for it."""
    failed, share = sharpness(study)
    if not failed.any():
        return ()
    worse = np.argmax(share * failed)
    fix = "Try learner='auto'."
    if study.plan is None or study.plan.cdf == Auto():
        fix = "Try another model of the outcome, or more data."
    return (
        f"The bounds are valid but not sharp: the covariates explain {share[worse]:.0%} of the "
        f"fitted CDF's held-out error in {('location', 'spread')[worse]}, which widens them. A "
        "conclusion may withstand more bias than they say, so do not trust where a frontier says "
        f"that it breaks. {fix}",
    )
