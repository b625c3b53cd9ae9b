"""Which windows a check counts, and which of them gives most cause to suspect harm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from guardrails.kinds import KINDS
from guardrails.reading import Reading
from guardrails.rules import fit
from guardrails.rules.findings import expected_counts, live_counts
from guardrails.rules.settings import Settings
from guardrails.sources.request import Request, Scope, Windows
from guardrails.sources.tally import FEWEST_MOVERS, PhaseCounts, Tally, totals
from guardrails.stats import windows
from guardrails.stats.numerics import Array

#: Harm is over if a window's later half has less than this part of it, in logarithms.
_LEAST_PART_LEFT = 1 / 3


def to_count(settings: Settings, request: Request) -> Windows | None:
    """The first is the whole run."""
    if not settings.get("windows"):
        return None
    kind, scope = KINDS[settings["kind"]], request.of_joined_events().scope
    starts = windows.alive(*grid(scope))
    return Windows(
        [scope.since, *(datetime.fromtimestamp(start, UTC) for start in starts)],
        by_assignment=by_assignment(settings),
        with_moves=not kind.compares_arms,
    )


def by_assignment(settings: Settings) -> bool:
    """A unit converts once, so an arm that converts sooner has fewer left for a later window."""
    return KINDS[settings["kind"]].events_lag_assignment or "within" in settings


def grid(scope: Scope) -> tuple[float, float, list[float]]:
    """The arguments of `windows.alive`."""
    steps = [step.timestamp() for step in scope.planned_steps]
    return scope.since.timestamp(), scope.until.timestamp(), steps


def total_weight(reading: Reading) -> float:
    return windows.WINDOWS if reading.compares_arms else windows.SPLIT_WINDOWS


def edges(reading: Reading) -> dict[int, float]:
    """For each sign of harm, the log-ratio at which it begins. See `windows.WindowPairs`."""
    found = {1: math.log1p(reading.margin)} if reading.harm != "decrease" else {}
    if reading.harm != "increase" and reading.margin < 1:
        found[-1] = -math.log1p(-reading.margin)
    return found


class Suspect(NamedTuple):
    """A window whose weighted evidence reaches the threshold, by the one pass over all of them."""

    log_e: float
    #: Its place among the request's windows.
    place: int
    arm: str
    sign: int


@dataclass(frozen=True)
class CountedWindows:
    request: Request
    tally: Tally
    reading: Reading

    @property
    def starts(self) -> list[datetime]:
        assert self.request.windows
        return list(self.request.windows.starts)

    @cached_property
    def counts(self) -> Array:
        """By window, phase and arm."""
        assert self.tally.windows
        return np.array(self.tally.windows.counts, float)

    @cached_property
    def log_weights(self) -> Array:
        """That of the whole run is minus infinity, as it has a test of its own."""
        parts = windows.alive(*grid(self.request.of_joined_events().scope)).values()
        return np.append(-np.inf, np.log(np.fromiter(parts, float) * total_weight(self.reading)))

    def pairs(self, sign: int) -> windows.WindowPairs:
        scope = self.request.scope
        shares = np.array([[its[arm] for arm in scope.arms] for _, its in scope.phases])
        return windows.WindowPairs(
            self.counts, shares, scope.arms.index(self.reading.control or ""), sign
        )

    def by_phase(self, place: int) -> PhaseCounts:
        scope, table = self.request.scope, self.counts[place].astype(int).tolist()
        return live_counts([dict(zip(scope.arms, row, strict=True)) for row in table], scope)

    def suspect(self, earliest: datetime | None) -> Suspect | None:
        """The strongest is the one that fits the harm, or a fault in the data, most closely."""
        found = self._harmed(earliest) if self.reading.compares_arms else self._moved(earliest)
        return max(found, default=None)

    def _log_weights_from(self, earliest: datetime | None) -> Array:
        too_early = [earliest is not None and start < earliest for start in self.starts]
        return np.where(too_early, -np.inf, self.log_weights)

    def _harmed(self, earliest: datetime | None) -> Iterator[Suspect]:
        arms, limits = self.request.scope.arms, edges(self.reading)
        for sign, edge in limits.items():
            pairs = self.pairs(sign)
            if (log_e := pairs.log_evidence(edge)).max() < -math.log(self.reading.alpha):
                continue
            log_e += self._log_weights_from(earliest)[:, None]
            log_e -= math.log((len(arms) - 1) * len(limits))
            while (most := log_e.max()) >= -math.log(self.reading.alpha):
                place, column = map(int, np.unravel_index(log_e.argmax(), log_e.shape))
                if not self._is_over(pairs.log_ratios()[:, column] - edge, place):
                    yield Suspect(float(most), place, arms[column], sign)
                    break
                log_e[: place + 1, column] = -np.inf  # a longer window holds the same rows

    def _is_over(self, excess: Array, place: int) -> bool:
        """A gap in the rows, or a step that was taken early, stays in a window after its end."""
        sizes = self.counts.sum(axis=(1, 2))
        halves = np.flatnonzero((sizes <= 0.6 * sizes[place]) & (sizes >= 0.2 * sizes[place]))
        return bool(len(halves) and excess[halves[0]] < _LEAST_PART_LEFT * excess[place])

    def _moved(self, earliest: datetime | None) -> Iterator[Suspect]:
        """An arm may well have more of the units that return. Only a change of arm is a fault."""
        assert self.tally.windows
        scope = self.request.scope
        for place, moved in enumerate(self.tally.windows.moved):
            if not place or (most := max(moved)) < FEWEST_MOVERS:
                continue
            arm, counts = scope.arms[moved.index(most)], self.by_phase(place)
            excess = totals(counts)[arm] - expected_counts(counts, scope)[arm]
            phases = zip(counts, scope.phases, strict=True)
            log_e = sum(fit.misfit(its, shares) for its, (_, shares) in phases)
            log_e += self._log_weights_from(earliest)[place]
            if 0 < excess <= 2 * most and log_e >= -math.log(self.reading.alpha):
                yield Suspect(float(log_e), place, arm, 1)
