"""Simulated studies whose conditional CDFs, propensities and population bounds are known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.special import expit, ndtr
from scipy.stats import poisson

SHIFT = np.array([0.4, -0.3, 0.2, 0, 0, 0, 0, 0])
COVARIATES = [f"x{k}" for k in range(7)] + ["group"]


def covariates(rng, n, target=False):
    """Six normal columns, a binary one and a three-level one."""
    x = rng.normal(size=(n, 8)) + SHIFT * target
    x[:, 6] = x[:, 6] > 0
    x[:, 7] = np.digitize(x[:, 7], [-0.5, 0.6])
    return x


def table(x, **columns):
    frame = pd.DataFrame(x, columns=COVARIATES).assign(**columns)
    return frame.assign(group=np.array(["a", "b", "c"])[x[:, 7].astype(int)])


def _index(x):
    return 0.8 * x[:, 0] - 0.5 * x[:, 1] + 0.3 * x[:, 3] + 0.4 * x[:, 6] + 0.5 * (x[:, 7] == 1)


class Smooth:
    """Linear in the covariates, with normal noise."""

    def propensity(self, x):
        return expit(-0.2 + 0.5 * x[:, 0] - 0.4 * x[:, 2] + 0.3 * x[:, 6])

    def moments(self, x, a):
        return _index(x) + a * (1 + 0.3 * x[:, 2]), np.full(len(x), 1 + 0.2 * a)

    def transform(self, latent):
        return latent

    def inverse(self, y):
        return y

    def draw(self, rng, x, a, noise):
        location, scale = self.moments(x, a)
        return self.transform(location + scale * noise)

    def cdf(self, x, a, y):
        location, scale = self.moments(x, a)
        return ndtr((self.inverse(y) - location[:, None]) / scale[:, None])

    def support(self):
        return self.transform(np.linspace(-8, 10, 1201))


class Nonlinear(Smooth):
    """Waves, an interaction, a kink and a scale that varies."""

    def propensity(self, x):
        return expit(np.sin(1.5 * x[:, 0]) + 0.6 * x[:, 1] * x[:, 2] + 0.5 * x[:, 6] - 0.3)

    def moments(self, x, a):
        location = np.sin(1.5 * x[:, 0]) + 0.7 * x[:, 1] * x[:, 2] + np.abs(x[:, 3])
        location += 0.5 * (x[:, 7] == 1) + a * (1 + 0.5 * (x[:, 0] > 0))
        return location, 0.6 + 0.6 * expit(2 * x[:, 1])


class Skewed(Smooth):
    """Log-normal."""

    def transform(self, latent):
        return np.exp(0.6 * latent)

    def inverse(self, y):
        return np.log(np.maximum(y, 1e-300)) / 0.6


class ZeroInflated(Skewed):
    """Log-normal, with a quarter of the mass at zero by a model of its own."""

    def zero(self, x, a):
        return expit(-1.0 - 0.7 * x[:, 0] + 0.5 * x[:, 4] - 0.5 * a)

    def draw(self, rng, x, a, noise):
        return np.where(rng.random(len(x)) < self.zero(x, a), 0, super().draw(rng, x, a, noise))

    def cdf(self, x, a, y):
        zero = self.zero(x, a)[:, None]
        return (y >= 0) * (zero + (1 - zero) * super().cdf(x, a, y))

    def support(self):
        return np.r_[0, super().support()]


class Discrete(Smooth):
    """Poisson counts."""

    def rate(self, x, a):
        return np.exp(0.8 + 0.25 * _index(x) + 0.4 * a)

    def draw(self, rng, x, a, noise):
        return poisson.ppf(ndtr(noise), self.rate(x, a))

    def cdf(self, x, a, y):
        return poisson.cdf(y, self.rate(x, a)[:, None])

    def support(self):
        return np.arange(60.0)


DESIGNS = {
    "smooth": Smooth(),
    "nonlinear": Nonlinear(),
    "skewed": Skewed(),
    "zero-inflated": ZeroInflated(),
    "discrete": Discrete(),
}


def study(design, rng, n, cluster_size=1):
    """Covariates and the source table. Clusters share their arm and 30% of the noise."""
    x, site = covariates(rng, n), np.arange(n) // cluster_size
    noise, lot = rng.normal(size=n), rng.random(n)
    if cluster_size > 1:
        noise, lot = 0.7**0.5 * noise + 0.3**0.5 * rng.normal(size=n)[site], lot[site]
    a = (lot < design.propensity(x)).astype(int)
    return x, table(x, a=a, y=design.draw(rng, x, a, noise), site=site)


@dataclass
class Truth:
    """The target population's bounds, from the definitions and 20,000 draws of x."""

    y: np.ndarray
    curves: np.ndarray  # [arm, side, y, gamma, lam]

    @classmethod
    def of(cls, design, gammas, lams):
        rng, y = np.random.default_rng(2**31), design.support()
        curves = np.zeros((2, 2, y.size, len(gammas), len(lams)))
        for _ in range(100):
            x = covariates(rng, 100, target=True)
            # Mirrored draws remove most of the Monte Carlo error.
            x = np.r_[x, np.c_[2 * SHIFT[:6] - x[:, :6], x[:, 6:]]]
            for a in (0, 1):
                p, e = design.cdf(x, a, y), np.abs(1 - a - design.propensity(x))[:, None]
                for g, gamma in enumerate(gammas):
                    low, high = e + (1 - e) / gamma, e + (1 - e) * gamma
                    under = np.maximum(low * p, 1 - high * (1 - p))
                    over = np.minimum(high * p, 1 - low * (1 - p))
                    for k, lam in enumerate(lams):
                        curves[a, 0, :, g, k] += np.maximum(
                            under / lam, 1 - lam * (1 - under)
                        ).mean(0)
                        curves[a, 1, :, g, k] += np.minimum(over * lam, 1 - (1 - over) / lam).mean(
                            0
                        )
        return cls(y, curves / 100)

    def _quantile(self, tau):
        place = (self.curves < tau).sum(2)
        at, before = (
            np.take_along_axis(self.curves, place[:, :, None] - k, 2)[:, :, 0] for k in (0, 1)
        )
        # A small rise is a stretch of a continuous curve, and a large one is an atom.
        stretch = (place > 0) & (at - before < 0.02) & (self.y.size > 1000)
        back = np.where(stretch, (at - tau) / (at - before), 0)
        return self.y[place] - back * (self.y[place] - self.y[place - 1])

    def qte(self, taus):
        """[lower or upper, tau, gamma, lam]."""
        q = np.stack([self._quantile(tau) for tau in taus], axis=2)
        return np.stack([q[1, 1] - q[0, 0], q[1, 0] - q[0, 1]])

    def envelopes(self, thresholds):
        """[lower or upper, arm, threshold, gamma, lam]."""
        return make_interp_spline(self.y, self.curves.swapaxes(0, 1), 1, axis=2)(thresholds).clip(
            0, 1
        )

    def ate(self):
        """[lower or upper, gamma, lam]."""
        means = np.einsum("asygl,y->asgl", np.diff(self.curves, axis=2, prepend=0), self.y)
        return np.stack([means[1, 1] - means[0, 0], means[1, 0] - means[0, 1]])
