"""A design that draws new studies like a fitted one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import engine
from ..engine.study import Study, outcome_rows
from ..engine.weights.unseen import chance_followed
from ..errors import InputError
from ..nuisance.learners.cdfs import whole_table
from ..runtime.arrays import Array
from ..runtime.blocks import rows_like
from .design import Design, Truth

_MOST_ROWS = 20_000  # Of each sample, since they become constants of a program.


def _code(x: Array, xp: Any) -> Array:
    """A number for each row's covariates, by which the truth finds its fitted values."""
    x = xp.asarray(x, np.float32)
    bits = xp.where(x == 0, 0, x).view(np.uint32)
    mixed = bits * (
        np.random.default_rng(0).integers(2**31, size=x.shape[1], dtype=np.uint32) * 2 + 1
    )
    return ((mixed ^ (mixed >> 15)) * np.uint32(2654435761)).sum(1, dtype=np.uint32)


class _People(NamedTuple):
    """One sample's rows, how often each is drawn, and the weight that it then has."""

    rows: np.ndarray
    chance: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, mass: np.ndarray, people: np.ndarray) -> "_People":
        chance = people * (mass > 0)
        rows = np.flatnonzero(chance)
        if rows.size > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(mass.size, _MOST_ROWS, p=chance / chance.sum())
            return cls(rows, np.ones(rows.size), mass[rows] / people[rows])
        return cls(rows, chance[rows], mass[rows] / people[rows])

    def draw(self, key: Any, size: int) -> tuple[Array, Array]:
        total = np.cumsum(self.chance) / self.chance.sum()
        own = jnp.searchsorted(total, jax.random.uniform(key, (size,))).clip(max=total.size - 1)
        varies = np.ptp(self.weight) > 1e-9 * self.weight.max()
        return own, jnp.asarray(self.weight)[own] if varies else None


def _check(study: Study) -> None:
    study.needs_plan("Design.from_fit", "draws from the fit's covariates")
    if study.sample.clustered:
        raise InputError(
            "Design.from_fit draws people one by one, so it would overstate the power of a study "
            "with clusters. Write a Design that draws them."
        )


class _Law:
    """The fit's nuisances, averaged over the rows that share their covariates."""

    def __init__(self, study: Study, rows: np.ndarray):
        sample, (self.cuts, cdf, chances, censored) = study.sample, study.nuisances
        self.codes, first, which = np.unique(_code(sample.x[rows], np), True, True)
        self.x, self.which = sample.x[rows[first]], which
        every = rows * (study.repeated.size // sample.size)

        def averaged(values: np.ndarray) -> np.ndarray:
            total = np.zeros((first.size, *values.shape[:-1]))
            np.add.at(total, which, np.moveaxis(values, -1, 0))
            return (total.T / np.bincount(which)).T.astype(np.float32)

        self.cdf = np.maximum.accumulate(averaged(whole_table(cdf, every)), -1)
        arms = averaged(chances.propensity[:, every])
        self.e = (arms[:, 1] / arms.sum(1)).clip(1e-4, 1 - 1e-4)
        self.response = None if chances.response is None else averaged(chances.response[every])
        self.competing = (
            averaged(censored.competing[:, every])
            if censored and sample.competing is not None
            else None
        )
        # Between two thresholds, outcomes are those that the study saw there.
        seen = np.sort(sample.outcome[outcome_rows(sample, study.horizon)])
        seen = seen[rows_like(np.ones(seen.size), min(seen.size, _MOST_ROWS))]
        self.outcomes = np.sort(np.append(seen, np.setdiff1d(self.cuts, seen)))
        self.reached = np.searchsorted(self.outcomes, np.append(-np.inf, self.cuts), "right")

    def outcome(self, key: Any, row: Array, arm: Array) -> Array:
        """Infinite past the last threshold, which only a time to an event can be."""
        lot, within = jax.random.uniform(key, (2, row.size))
        place = (jnp.asarray(self.cdf)[row, arm] <= lot[:, None]).sum(1)
        start, stop = (jnp.take(self.reached, place + k, mode="clip") for k in (0, 1))
        return jnp.asarray(np.append(self.outcomes, np.inf))[
            start + (within * (stop - start)).astype(int)
        ]

    def truth(self, x: Array, y: Array) -> Truth:
        row = jnp.searchsorted(jnp.asarray(self.codes), _code(x, jnp))
        place = jnp.searchsorted(self.cuts, y).clip(max=self.cuts.size - 1)
        start, stop = (jnp.asarray(self.reached)[place + k] for k in (0, 1))
        share = (jnp.searchsorted(self.outcomes, y, "right") - start) / (stop - start)
        cdf = jnp.pad(jnp.asarray(self.cdf)[row].swapaxes(0, 1), ((0, 0), (0, 0), (1, 0)))
        cdf = cdf[..., place] + share * (cdf[..., place + 1] - cdf[..., place])
        return Truth(cdf, jnp.asarray(self.e)[row].astype(cdf.dtype))


def resembling(study: Study) -> Design:
    _check(study)
    sample, cuts, horizon = study.sample, study.thresholds, study.horizon
    people, mass = np.ones(sample.size) * sample.people, sample.weight * sample.in_subgroup
    parts = [_People.of(mass * sample.in_source, people)]
    if sample.transported:
        level = study.raw_weights.level.reshape(sample.size, -1).sum(1)
        # A summary's tilt says how common people are, and is no survey weight.
        parts.append(_People.of(level, people if sample.has_target else level + 1e-300))
    law = _Law(study, np.concatenate([part.rows for part in parts]))
    rows = np.split(law.which, [parts[0].rows.size])
    followed = chance_followed(sample, sample.arms * sample.weight, cuts, cuts)
    known, rivals = sample.propensity is not None, cuts[-1:]
    if sample.competing is not None and (seen := sample.seen & sample.competing).any():
        rivals = np.append(sample.outcome[seen & (sample.outcome <= horizon)], rivals)

    def draw(key: Any, n_source: int, n_target: int) -> engine.Data:
        keys, fields, drawn = jax.random.split(key, 4), {}, []
        for own, part, places, size, k in zip(
            ("", "target_"), parts, rows, (n_source, n_target), keys, strict=False
        ):
            chosen, fields[own + "weights"] = part.draw(k, size)
            fields[own + "x"] = jnp.asarray(law.x)[row := jnp.asarray(places)[chosen]]
            fields[own + "propensity"] = jnp.asarray(law.e)[row] if known else None
            drawn.append(row)
        source, lots = drawn[0], jax.random.uniform(keys[2], (2, n_source))
        arm = (lots[0] < jnp.asarray(law.e)[source]).astype(np.int32)
        y = law.outcome(keys[3], source, arm)
        competed = None
        if law.competing is not None:
            chance, when = jax.random.uniform(jax.random.fold_in(keys[3], 1), (2, n_source))
            among_rest = law.competing / (1 - law.cdf[..., -1]).clip(1e-6)
            competed = jnp.isinf(y) & (chance < jnp.asarray(among_rest)[source, arm])
            y = jnp.where(competed, jnp.asarray(rivals)[(when * rivals.size).astype(int)], y)
        if horizon is not None:
            lost = (jnp.asarray(followed)[arm] >= lots[1][:, None]).sum(1)
            end = jnp.asarray(np.append((np.append(0, cuts[:-1]) + cuts) / 2, 2 * horizon))[lost]
            y, fields["event"] = jnp.minimum(y, end), y <= end
            if competed is not None:
                fields.update(
                    event=fields["event"] & ~competed, competing=fields["event"] & competed
                )
        elif law.response is not None:
            fields["observed"] = lots[1] < jnp.asarray(law.response)[source]
        return engine.Data(treatment=arm, outcome=y, **fields)

    ends = np.where(np.isfinite(study.support), study.support, cuts[[0, -1]])
    thresholds = np.union1d(cuts, ends if horizon is None else [0])
    population = law.x[rows[len(parts) - 1]], parts[-1].chance * parts[-1].weight
    name, among = f"like the study of {study.labels.outcome}", study.weighting.population
    return Design(
        name, draw, law.truth, thresholds, population=population, oracle_points=1001, among=among
    )
