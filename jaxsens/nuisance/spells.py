"""Times in discrete steps: who is at risk at each, and who has the event."""

from typing import NamedTuple

import numpy as np

PERIODS = 4


class Spells(NamedTuple):
    """Each row is at risk at steps 0 to `stop`, and has its event at `stop` or not at all.

    Attributes:
        stop: -1 for a row that is never at risk.
        period: of each step; the periods hold about equal numbers of events.
    """

    arm: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    period: np.ndarray

    @property
    def events(self) -> np.ndarray:
        """[n, period]."""
        return self.event[:, None] & (self.period[self.stop, None] == np.arange(PERIODS))

    def own(self, values: np.ndarray) -> np.ndarray:
        """From [n, arm, ...], each row's values in its arm."""
        return np.asarray(values[np.arange(self.arm.size), self.arm])

    def _at_each_step(self, weight: np.ndarray) -> np.ndarray:
        size = self.period.size + 1
        return np.bincount(self.arm * size + self.stop + 1, weight, 2 * size).reshape(2, -1)[:, 1:]

    def _at_risk(self, weight: np.ndarray) -> np.ndarray:
        return np.cumsum(self._at_each_step(weight)[:, ::-1], axis=1)[:, ::-1]

    def baseline(self, log_risk: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[arm, step] rates at a risk of 1: Breslow's, and those that give Kaplan and Meier's."""
        risks = np.array([self._at_risk(weight * r) for r in np.exp(self.own(log_risk)).T])
        exposed = np.take_along_axis(risks, self.period[None, None], 0)[0] + 1e-300
        events, present = self._at_each_step(weight * self.event), self._at_risk(weight)
        share = np.minimum(events / (present + 1e-300), 1 - 1e-9)
        return events / exposed, -np.log1p(-share) * present / exposed

    def expected(self, log_risk: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """[n, period]: the events that these risks and their baseline expect of each row."""
        rates = self.baseline(log_risk, weight)[0][..., None] * np.eye(PERIODS)[self.period]
        total = np.pad(np.cumsum(rates, axis=1), ((0, 0), (1, 0), (0, 0)))
        return np.asarray(total[self.arm, self.stop + 1] * np.exp(self.own(log_risk)))


def make_spells(
    arm: np.ndarray, stop: np.ndarray, event: np.ndarray, weight: np.ndarray, steps: int
) -> Spells:
    counts = np.bincount(stop[event], weight[event], steps)
    before = (np.cumsum(counts) - counts) / (counts.sum() + 1e-12)
    return Spells(arm, stop, event, np.minimum(PERIODS * before, PERIODS - 1).astype(int))


def flat_risks(spells: Spells) -> np.ndarray:
    return np.zeros((spells.arm.size, 2, PERIODS), np.float32)
