"""A seeded family of study designs with known truth, drawn at random so that nobody chose them.

Covariates are functions of latent normal scores z. An outcome is g(location + scale · noise)
for a rising g, so every bound follows from the envelopes on the latent scale.
"""

from functools import cached_property

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import qmc

import jaxsens
from jaxsens import engine, simulate

TAUS, TIMES = (0.25, 0.5, 0.75), (0.5, 1, 1.5, 2)
QUESTIONS = ("censored", "missing", "treated", "subgroup", "trim", "arms", "summary", "strata")
# Few events, of three kinds; a region without one arm, whole or trimmed; and many rows.
RARE = ("rare events", "rare events", "rare counts", "rare deaths")
EMPTY, LARGE, COMPETING = ("empty region", "trimmed region"), "large", "competing"
OUTCOMES = {
    "normal": lambda v: v,
    "skewed": lambda v: np.exp(0.5 * v),
    "heavy": lambda v: np.sinh(0.7 * v),
    "zeros": lambda v: np.where(v < -0.4, 0, np.exp(0.5 * v)),
    "counts": lambda v: np.floor(np.exp(1 + 0.4 * v)),
    "binary": lambda v: 1.0 * (v > 1),
}
# The edges of the latent scale's cells; the outcomes' jumps at -0.4 and 1 are among them.
LATENT = np.arange(-225, 226, dtype=np.float32) / 25


class Index:
    """A random function of the covariates, with mean 0 and variance 1 in the study.

    `rough` has two columns with a step, where each is, and two columns with a product. A design's
    indices share them, so that they confound.
    """

    def __init__(self, rng, x, bend, rough):
        d = x.shape[1]
        self.slopes = rng.normal(size=d) * 0.75 ** np.arange(d)
        self.slopes /= np.linalg.norm(self.slopes)
        self.picks, self.bends = rng.integers(min(d, 3), size=5), bend * rng.normal(size=4) / 2
        self.rough, self.jumps = rough, rough.sizes * rng.normal(size=3)
        self.centre, self.scale = 0, 1
        self.centre, self.scale = self(x).mean(), self(x).std()

    def __call__(self, x):
        a, b, c, d, e = np.tanh(x[:, self.picks].T / 3) * 3
        curves = np.c_[0.7 * a**2, b * c, 1.4 * np.sin(1.5 * d), 1.7 * np.abs(e - 0.3)]
        steps, product = x[:, self.rough.stepped] > self.rough.at, x[:, self.rough.crossed].prod(1)
        rough = np.c_[steps, 4 * np.tanh(product / 4)] @ self.jumps
        return (x @ self.slopes + curves @ self.bends + rough - self.centre) / self.scale


class Rough:
    """Steps, a product of any two columns, and columns that are shown on a very skewed scale."""

    def __init__(self, rng, d):
        self.stepped, self.at = rng.integers(d, size=2), rng.uniform(-1, 1, 2)
        self.crossed = rng.choice(d, 2, replace=False)
        steps, product, skew = rng.random(3) < 0.4
        self.sizes = np.array([2 * steps, steps, 0.8 * product])
        # Subgroups cut the first column, so it stays as it is.
        self.skewed = [f"x{k}" for k in range(1, min(d, 3)) if skew]
        self.name = " steps" * int(steps) + " product" * int(product)

    def shown(self, table):
        return table.assign(
            **{name: np.exp(1.5 * table[name].clip(upper=6)) for name in self.skewed}
        )


class Design:
    """Design `number` of the family `seed`; `question` is "plain", or one of those above."""

    def __init__(self, seed, number, question):
        rng, self.question = np.random.default_rng([seed, number]), question
        self.n = int(np.exp(rng.uniform(np.log(300), np.log(3000))))
        if question == LARGE:
            self.n = int(np.exp(rng.uniform(np.log(20_000), np.log(200_000))))
        self.n_target = int(self.n * np.exp(rng.uniform(-2, 0.4)))
        self.d = int(rng.choice([2, 3, 5, 8, 12, 25]))
        self.kinds = rng.choice(["normal", "binary", "skewed"], self.d, p=[0.55, 0.3, 0.15])
        # A summary's assumption holds for normal covariates; subgroups cut the first.
        self.kinds[: self.d if question == "summary" else 1] = "normal"
        self.cuts, self.overlap = rng.normal(0, 0.7, self.d), rng.uniform(0, 0.5)
        self.transported = question != "treated" and (rng.random() < 0.7 or question in QUESTIONS)
        distance = rng.uniform(1.5, 3) if question == "trim" else rng.exponential(0.7)
        direction = rng.normal(size=self.d) * 0.6 ** np.arange(self.d)
        self.shift = self.transported * distance * direction / np.linalg.norm(direction)
        self.share, self.strength = rng.uniform(0.12, 0.6), rng.choice([0, 0.4, 0.7, 1, 1.5])
        self.bend = rng.choice([0, 0.4, 0.8])
        x = self.covariates(rng.normal(size=(5000, self.d)))
        self.rough = Rough(rng, self.d)
        self.rough.skewed *= question != "summary"
        self.selection, self.base, self.change, self.loss = (
            Index(rng, x, self.bend, self.rough) for _ in range(4)
        )
        self.signal, self.effect, self.unequal = rng.uniform([0.3, 0, 0], [1.2, 0.8, 0.25])
        self.outcome = (
            "skewed" if question in ("censored", COMPETING) else rng.choice(list(OUTCOMES))
        )
        self.tilt = 0.4 * (rng.random() < 0.25 and question != "summary")
        self.cluster = int(rng.choice([1, 1, 1, 1, 5, 25]))
        self.whole_clusters = rng.random() < 0.5
        self.learner = rng.choice(["auto", "mlp", "linear"], p=[0.5, 0.2, 0.3])
        self.pair = tuple(rng.uniform(1.1, [2.5, 1.6]).round(2))
        self.censored = question in ("censored", "rare deaths", COMPETING)
        self.horizon = 2.0 if self.censored else np.inf
        self.link, self.absent = OUTCOMES[self.outcome], None
        if question in RARE:
            self.events = np.exp(rng.uniform(np.log(0.5), np.log(20)))
            self.outcome, self.link = f"{self.events:.1f}", self._rare_link(x, rng.random() < 0.25)
        if question == COMPETING:
            self.rivalry = rng.uniform([-3, -0.8, -0.7], [-0.3, 0.8, 0.7])
        if question in EMPTY:
            self.absent, self.bump = rng.integers(2), rng.choice([-1, 1]) * rng.uniform(1, 3)
            self.shape, size = (
                rng.choice(["tail", "band", "corner", "slant"]),
                rng.uniform(0.06, 0.3),
            )
            self.edge = np.quantile(self._depth(x), 1 - size)

    def _rare_link(self, x, flipped):
        """An outcome whose rarer value is expected `events` times in the arm with fewest."""
        sign = -1 if self.question == "rare deaths" else 1
        expected = [
            self.n * chance @ ndtr(sign * (location[:, None] - LATENT) / scale[:, None]) / len(x)
            for arm, chance in enumerate(self.chances(x))
            for location, scale in [self.moments(x, arm)]
        ]
        if flipped and self.question == "rare events":
            expected = [own[0] - own for own in expected]
        cut = float(LATENT[np.abs(np.min(expected, 0) - self.events).argmin()])
        return {
            "rare events": lambda v: 1.0 * (v > cut),
            "rare counts": lambda v: np.ceil(np.maximum(v - cut, 0) / 0.6),
            "rare deaths": lambda v: self.horizon * np.exp(v - cut),
        }[self.question]

    def _depth(self, x):
        """How far into the empty region's direction each row lies."""
        first, second = x[:, 0], x[:, 1]
        return {
            "tail": first,
            "band": -np.abs(first - 0.5),
            "corner": np.minimum(first, second),
            "slant": first + 0.5 * second,
        }[self.shape]

    def _empty(self, x):
        return self._depth(x) > self.edge

    def covariates(self, z):
        z = np.sqrt(1 - self.overlap**2) * z + self.overlap * np.roll(z, 1, 1)
        skewed = (np.exp(0.6 * z) - 1.2) / 0.8
        return np.select(
            [self.kinds == "normal", self.kinds == "binary"], [z, z > self.cuts], skewed
        )

    def chances(self, x):
        """Of the control arm and of the treated arm."""
        e = expit(logit(self.share) + self.strength * self.selection(x))
        if self.absent is not None:
            e = np.where(self._empty(x), 1 - self.absent, e)
        return np.stack([1 - e, e]) * (
            expit(0.8 + 0.5 * self.loss(x)) if self.question == "arms" else 1
        )

    def moments(self, x, arm):
        location = self.signal * self.base(x) + arm * (self.effect + 0.3 * self.change(x))
        if self.absent is not None:
            location = location + self.bump * self._empty(x) * (arm == self.absent)
        return location, np.exp(self.unequal * np.tanh(x[:, 0]) + 0.1 * arm)

    def rival_rate(self, x, arm):
        """The competing event's hazard, which shares the event's own risk factors."""
        return np.exp(self.rivalry[0] + self.rivalry[1] * self.base(x) + self.rivalry[2] * arm)

    def cdf(self, x, arm):
        """[rows, LATENT]; with a competing event, the cumulative incidence."""
        location, scale = np.float32(self.moments(x, arm))
        p = ndtr((LATENT - location[:, None]) / scale[:, None])
        if self.question == COMPETING:
            spared = np.exp(-self.rival_rate(x, arm)[:, None] * self.link(LATENT - 0.02))
            p = np.cumsum(np.diff(p, prepend=0) * spared, 1)
            p[:, -1] = 1
        return p

    @cached_property
    def population(self):
        count = 1 << (16 if self.question == LARGE else 13)
        z = ndtri(qmc.Sobol(self.d, seed=0).random(count).clip(1e-9)) + self.shift
        x = self.covariates(z)
        weight = self.chances(x)[1] if self.question == "treated" else np.ones(len(x))
        weight = weight * (x[:, 0] >= 0 if self.question == "subgroup" else 1)
        return z, x, weight / weight.sum()

    @cached_property
    def good_overlap(self):
        """By the true weights, each arm is worth 50 rows, 25 clusters and a fifth of its size."""
        if self.absent is not None:
            return False
        z, x, weight = self.population
        ratio = np.exp(z @ self.shift - self.shift @ self.shift / 2) * weight * len(weight)
        ratio = ratio * np.exp(self.tilt**2 / 2 - self.tilt * z[:, 0])
        seen = expit(1 - 0.7 * self.loss(x)) if self.censored or self.question == "missing" else 1
        worth = self.n / (ratio / self.chances(x) / seen @ weight)
        sizes = self.n * self.chances(self.covariates(z - self.shift)).mean(1)
        return bool((worth >= np.maximum(sizes / 5, max(50, 25 * self.cluster))).all())

    def truth(self, x, weight):
        """{(estimand, pair): [lower or upper, ...]}, from the definitions."""
        g, found = self.link, {}
        outcomes = g(LATENT[1:, None] - np.arange(0.001, 0.04, 0.002))
        values = np.minimum(outcomes, self.horizon).mean(1)
        event = (outcomes <= self.horizon).mean(1) if self.censored else values
        for gamma, lam in (1, 1), self.pair:
            curves = np.zeros((2, 2, LATENT.size))
            for arm, rows in np.ndindex(2, 16):
                some = x[rows::16]
                p, e = self.cdf(some, arm), self.chances(some)[arm, :, None]
                e, gamma, lam = (
                    np.float32(arm if self.question == "treated" else e),
                    float(gamma),
                    float(lam),
                )
                for side, q in enumerate((p, 1 - p)):
                    q = np.maximum((e + (1 - e) / gamma) * q, 1 - (e + (1 - e) * gamma) * (1 - q))
                    q = np.maximum(q / lam, 1 - lam * (1 - q))
                    curves[arm, side] += weight[rows::16] @ (1 - q if side else q)
            quantiles = g(np.array([[np.interp(TAUS, c, LATENT) for c in arm] for arm in curves]))
            for name, v in (("mean", np.diff(curves) @ values), ("quantiles", quantiles)):
                found[name, (gamma, lam)] = np.stack([v[1, 1] - v[0, 0], v[1, 0] - v[0, 1]])
            if self.question in RARE:
                found["arms", (gamma, lam)] = (np.diff(curves) @ values)[:, ::-1].T
            if self.question in ("rare events", "rare deaths", COMPETING):
                risk = np.sort(np.diff(curves) @ event)
                for name, v in (("ratio", risk), ("odds", risk / (1 - risk))):
                    found[name, (gamma, lam)] = v[1] / v[0, ::-1]
            if self.question in ("rare deaths", COMPETING):
                alive = np.diff(curves) @ (outcomes[..., None] > TIMES).mean(1)
                found["survival", (gamma, lam)] = alive[:, ::-1].swapaxes(0, 1).reshape(2, -1)
            if self.question in RARE:
                del found["quantiles", (gamma, lam)]
        return found

    @cached_property
    def population_truth(self):
        return self.truth(*self.population[1:])

    def _study(self, rng):
        site = np.arange(self.n) // self.cluster

        def shared(share, *shape):
            together, own = rng.normal(size=(2, self.n, *shape))
            return np.sqrt(share) * together[site] + np.sqrt(1 - share) * own

        z = shared(0.3, self.d)
        z[:, 0] += self.tilt
        x = self.covariates(z)
        lot, (control, treated) = ndtr(shared(1 if self.whole_clusters else 0.1)), self.chances(x)
        arm = np.where(lot < treated, 1, np.where(lot < treated + control, 0, 2))
        location, scale = self.moments(x, arm)
        y = self.link(location + scale * shared(0.15))
        columns = {"a": arm, "y": y, "site": site, "w": np.exp(-self.tilt * z[:, 0])}
        if self.censored:
            end = rng.exponential(np.exp(1.6 - 0.5 * self.loss(x) - 0.3 * arm))
            columns.update(y=np.minimum(y, end), died=y <= end)
        if self.question == COMPETING:
            rival = rng.exponential(1 / self.rival_rate(x, arm))
            first = rival < columns["y"]
            columns.update(
                y=np.where(first, rival, columns["y"]), died=np.where(first, 2, columns["died"])
            )
        if self.question == "missing":
            columns["y"] = np.where(rng.random(self.n) < expit(1 - 0.7 * self.loss(x)), y, np.nan)
        return pd.DataFrame(x).add_prefix("x").assign(**columns)

    def _target(self, rng):
        z, unit = rng.normal(size=(self.n_target, self.d)), np.arange(self.n_target)
        if self.question == "strata":
            # Twelve equal slices of the first score, with three sampling units in each.
            unit = np.arange(max(self.n_target // 36, 1) * 36) % 36
            z = (
                0.8**0.5 * rng.normal(size=(unit.size, self.d))
                + 0.2**0.5 * rng.normal(size=(36, self.d))[unit]
            )
            z[:, 0] = ndtri((unit // 3 + ndtr(z[:, 0])) / 12)
        table = pd.DataFrame(self.covariates(z + self.shift)).add_prefix("x")
        return table.assign(stratum=unit // 3, psu=unit % 3)

    def fit(self, rng, **options):
        """A fit to one draw, and the truth that it is about."""
        source, target = self._study(rng), self._target(rng) if self.transported else None
        names = [f"x{k}" for k in range(self.d)]
        options |= {"weights": "w"} if self.tilt else {}
        options |= {"cluster": "site"} if self.cluster > 1 else {}
        options |= {"event": "died", "horizon": self.horizon} if self.censored else {}
        options |= {
            "missing": {"missing": "model"},
            COMPETING: {"event_value": 1, "competing": 2},
            "treated": {"population": "treated"},
            "arms": {"treated": 1, "control": 0},
            "strata": {"target_strata": "stratum", "target_cluster": "psu"},
        }.get(self.question, {})
        if self.question == "summary":
            target = jaxsens.Summary(target[names].mean().to_dict(), n=len(target))
        fit = jaxsens.fit(
            self.rough.shown(source),
            self.rough.shown(target) if isinstance(target, pd.DataFrame) else target,
            outcome="y",
            treatment="a",
            covariates=names,
            learner=self.learner,
            **options,
        )
        if self.question in ("trim", "trimmed region"):
            fit = fit.trim()
            kept = (source if target is None else target)[fit.kept]
            weight = kept.w.to_numpy() if target is None else np.ones(len(kept))
            return fit, self.truth(kept[names].to_numpy(), weight / weight.sum())
        return fit.subgroup(
            {"x0": (0, None)}
        ) if self.question == "subgroup" else fit, self.population_truth

    def as_sweep(self, **settings):
        """None if the question needs `fit`'s tables, or has a truth of its own in each draw."""
        if self.question not in ("plain", "treated", "missing", "censored", COMPETING):
            return None
        names = [f"x{k}" for k in range(self.d)]

        def sample(key, *_):
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            rows, target = self._study(rng), self._target(rng)[names] if self.transported else None
            more = {"weights": rows.w} if self.tilt else {}
            more |= {"cluster": rows.site} if self.cluster > 1 else {}
            more |= {"event": rows.died == 1} if self.censored else {}
            more |= {"competing": rows.died == 2} if self.question == COMPETING else {}
            more |= {"observed": rows.y.notna()} if self.question == "missing" else {}
            return engine.Data(rows[names], rows.a, rows.y, target, **more)

        def truth(x, cuts):
            x, fine = np.asarray(x), np.linspace(LATENT[0], LATENT[-1], 45_001)
            place = (np.searchsorted(self.link(fine), cuts, "right") - 1).clip(0, 44_999) / 100
            both, low = np.array([self.cdf(x, arm) for arm in (0, 1)]), place.astype(int)
            cdf = both[..., low] + place % 1 * (both[..., low + 1] - both[..., low])
            return simulate.Truth(cdf, self.chances(x)[1])

        seen = self._study(np.random.default_rng(0)).y.dropna()
        cuts = np.quantile(seen, np.linspace(0, 1, 179), method="lower")
        cuts = np.unique(np.r_[cuts, self.link(np.array([-9.0, 9.0]))].clip(max=self.horizon))
        x, among = self.population[1], "treated" if self.question == "treated" else "all"
        design = simulate.Design(
            str(self), sample, truth, cuts, population=(x, 1 + 0 * x[:, 0]), among=among
        )
        method = simulate.Method(learner=str(self.learner))
        return simulate.Sweep(
            design, [(self.n, self.n_target)], [(1, 1), self.pair], [method], TAUS, **settings
        )

    def __str__(self):
        extras = " weights" * bool(self.tilt) + f" clusters of {self.cluster}" * (self.cluster > 1)
        extras += f" {self.shape}" if self.absent is not None else ""
        extras += self.rough.name + " skew" * bool(self.rough.skewed)
        return (
            f"{self.question} {self.outcome} {self.learner} n={self.n} d={self.d} bend={self.bend} "
            f"shift={np.linalg.norm(self.shift):.1f} selection={self.strength} "
            f"share={self.share:.2f}{extras}"
        )
