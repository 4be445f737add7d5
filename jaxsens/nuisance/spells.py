"""Times in discrete steps: who is at risk at each, and who has the event."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, namespace, segment_sum
from ..runtime.control import each

PERIODS = 4


class Spells(NamedTuple):
    """Each row is at risk at steps 0 to `stop`, and has its event at `stop` or not at all.

    Attributes:
        stop: -1 for a row that is never at risk.
        period: of each step; the periods hold about equal numbers of events.
    """

    arm: Array
    stop: Array
    event: Array
    period: Array

    @property
    def events(self) -> Array:
        """[n, period]."""
        return self.event[:, None] & (self.period[self.stop, None] == np.arange(PERIODS))

    def own(self, values: Array) -> Array:
        """From [n, arm, period], each row's values in its arm."""
        return namespace(self).where(self.arm[:, None] == 1, values[:, 1], values[:, 0])

    def _at_each_step(self, weight: Array) -> Array:
        size = self.period.size + 1
        sums = segment_sum(
            weight.astype(float), self.arm.astype(int) * size + self.stop + 1, 2 * size
        )
        return sums.reshape(2, -1)[:, 1:]

    def _at_risk(self, weight: Array) -> Array:
        return self._at_each_step(weight)[:, ::-1].cumsum(1)[:, ::-1]

    def baseline(self, log_risk: Array, weight: Array) -> tuple[Array, Array]:
        """[arm, step] rates at a risk of 1: Breslow's, and those that give Kaplan and Meier's."""
        xp = namespace(self)
        risks = each(lambda risk: self._at_risk(weight * risk), xp.exp(self.own(log_risk)).T)
        exposed = xp.take_along_axis(risks, self.period[None, None], 0)[0] + 1e-30
        events, present = self._at_each_step(weight * self.event), self._at_risk(weight)
        share = xp.minimum(events / (present + 1e-30), 1 - 1e-9)
        return events / exposed, -xp.log1p(-share) * present / exposed

    def expected(self, log_risk: Array, weight: Array) -> Array:
        """[n, period]: the events that these risks and their baseline expect of each row."""
        xp, periods = namespace(self), self.period[:, None] == np.arange(PERIODS)
        rates = self.baseline(log_risk, weight)[0][..., None] * periods
        total = xp.pad(rates.cumsum(1), ((0, 0), (1, 0), (0, 0)))
        return total[self.arm, self.stop + 1] * xp.exp(self.own(log_risk))

    def deviance(self, log_risk: Array, weight: Array) -> Array:
        """[n]: half of each row's Poisson deviance, with the baseline of the weighted rows."""
        xp, expected = namespace(self), self.expected(log_risk, weight).sum(1)
        return expected - self.event * (1 + xp.log(xp.maximum(expected, 1e-6)))


def make_spells(arm: Array, stop: Array, event: Array, weight: Array, steps: int) -> Spells:
    counts = segment_sum(weight * event, stop.clip(0), steps)
    before = (counts.cumsum() - counts) / (counts.sum() + 1e-12)
    return Spells(arm, stop, event, (PERIODS * before).clip(0, PERIODS - 1).astype(int))


def flat_risks(spells: Spells) -> Array:
    return namespace(spells).zeros((spells.arm.size, 2, PERIODS), np.float32)
