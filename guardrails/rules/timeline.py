"""An experiment's account of what happened when. Nothing else says which rows count."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Literal, NamedTuple, Self

from pydantic import BaseModel

from guardrails.sources.clock import INSTANT
from guardrails.sources.request import Phases, Scope


class Since(NamedTuple):
    """Where a guardrail starts counting. None is the experiment's start."""

    counts_from: datetime | None = None
    #: Units that were assigned earlier followed another split, and are left out.
    assigned_from: datetime | None = None


class Event(BaseModel, frozen=True):
    """`reset` and `added` set where a guardrail counts from. `reweighted` is a floor for all.

    `extended` moves an end that had passed, which its `since` keeps.
    """

    kind: Literal["halted", "reset", "added", "reweighted", "extended"]
    at: datetime
    #: None is the whole experiment.
    guardrail: str | None = None
    since: Since = Since()
    #: A reset that vouches for the present weights, and so lifts the floor and the extensions.
    trusts_weights: bool = False


class MeasuredSplit(BaseModel, frozen=True):
    """What the assignments have shown, where that is not what the file says."""

    #: From each time on, the shares that were measured; None is a return to the plan.
    phases: dict[datetime, dict[str, float] | None] = {}
    #: When returning units began to change arm.
    reassigned_at: tuple[datetime, ...] = ()

    @property
    def times(self) -> list[datetime]:
        return sorted({*self.phases, *self.reassigned_at})

    @property
    def layout(self) -> dict[datetime, bool]:
        return {at: shares is None for at, shares in self.phases.items()}


class Step(BaseModel, frozen=True):
    """A share that a rollout has set. Rows from `began` until `settled` count for neither share."""

    began: datetime
    #: When it was known to have taken effect.
    at: datetime
    #: The start of its phase.
    settled: datetime


class Timeline(BaseModel, frozen=True):
    start: datetime
    #: The file's, or where a promotion began.
    end: datetime | None = None
    #: As the file plans them, and as a rollout's `steps` have set them.
    phases: Phases
    steps: tuple[Step, ...] = ()
    #: Since when a step may have taken effect. Later rows wait until that is known.
    step_began: datetime | None = None
    #: That step has failed too often for the wait to pass unremarked.
    step_is_failing: bool = False
    promoted_at: datetime | None = None
    events: tuple[Event, ...] = ()
    measured: MeasuredSplit = MeasuredSplit()
    #: The owners have been told of the changes of the split up to this time.
    split_told_at: datetime | None = None

    def with_event(self, event: Event) -> Self:
        return self.model_copy(update={"events": (*self.events, event)})

    def with_open_step(self, now: datetime) -> Self:
        return self.model_copy(update={"step_began": self.step_began or now})

    def without_open_step(self) -> Self:
        return self.model_copy(update={"step_began": None, "step_is_failing": False})

    def with_step(self, shares: Mapping[str, float], now: datetime, settle: timedelta) -> Self:
        settled = max(now + settle, self.phases[-1][0] + INSTANT)
        step = Step(began=self.step_began or now, at=now, settled=settled)
        update = {"phases": (*self.phases, (settled, shares)), "steps": (*self.steps, step)}
        return self.without_open_step().model_copy(update=update)

    def promoted(self, now: datetime) -> Self:
        update = {"end": self.step_began or now, "promoted_at": now}
        return self.without_open_step().model_copy(update=update)

    def with_rollout_of(self, old: "Timeline", *, has_rollout: bool) -> Self:
        """What a rollout has done outlives an edit, unless the file now tells another story."""
        if old.promoted_at and old.promoted_at <= self.start:
            return self  # the name is used again
        kept: dict[str, object] = {}
        if old.promoted_at and old.end:
            kept = {"end": min(old.end, self.end or old.end), "promoted_at": old.promoted_at}
        own = [*old.phases][: len(old.phases) - len(old.steps)]
        (start, shares), set_by_steps = self.phases[0], [*old.phases][len(own) :]
        if (has_rollout and shares.keys() == own[0][1].keys()) or [*self.phases] == own:
            later = [(at, {arm: its[arm] for arm in shares}) for at, its in set_by_steps]
            # `start` may have been moved past some steps.
            first = ((min(start, own[0][0]), shares),) if later else self.phases
            kept |= {"phases": (*first, *later), "steps": old.steps}
            kept |= {"step_began": old.step_began, "step_is_failing": old.step_is_failing}
        return self.model_copy(update=kept)

    def has_ended(self, now: datetime) -> bool:
        return self.end is not None and self.end <= now

    def outdates(self, seen: "Timeline", counted_until: datetime | None) -> bool:
        """Whether a rollout has since taken back rows that were counted by that timeline."""
        new = [step.began for step in self.steps[len(seen.steps) :]]
        began = min(filter(None, [*new, self.step_began]), default=None)
        is_overtaken = began and counted_until and began < counted_until
        return bool(is_overtaken) or self.promoted_at != seen.promoted_at

    @property
    def halted_at(self) -> datetime | None:
        return next((at for at, until in self._halts() if until is None), None)

    @property
    def weights_from(self) -> datetime | None:
        """Rows from before this may have followed other weights than those in `phases`."""
        floor = None
        for event in self.events:
            if event.kind == "reweighted":
                floor = latest(floor, event.since.counts_from)
            elif event.trusts_weights:
                floor = None
        return floor

    @property
    def extensions(self) -> list[tuple[datetime, datetime]]:
        """From each end that passed until it was moved. The flag need not have kept to the plan."""
        found = []
        for event in self.events:
            if event.kind == "extended" and event.since.counts_from:
                found.append((event.since.counts_from, event.at))
            elif event.trusts_weights:
                found = []
        # A later `start` says from when it did.
        return [(ended, moved) for ended, moved in found if self.start < ended]

    def since(self, guardrail: str) -> Since:
        own = Since()
        for event in self.events:
            if event.kind in ("reset", "added") and event.guardrail in (None, guardrail):
                own = event.since
        return Since(*(latest(time, self.weights_from) for time in own))

    def planned_only(self) -> Self:
        return self.model_copy(update={"measured": MeasuredSplit()})

    def planned_at(self, time: datetime) -> Mapping[str, float]:
        return [self.phases[0][1], *(shares for at, shares in self.phases if at <= time)][-1]

    def is_measured(self, time: datetime) -> bool:
        """A measured phase lasts until the next phase of either sort."""
        starts = dict.fromkeys(at for at, _ in self.phases) | self.measured.phases
        return bool(starts.get(max((at for at in starts if at <= time), default=time)))

    @property
    def is_off_plan(self) -> bool:
        """Whether the last phase is a measured one."""
        return self.is_measured(max([self.phases[-1][0], *self.measured.phases]))

    def scope(self, guardrail: str, until: datetime) -> Scope:
        """The rows that count for this guardrail, up to `until` at most."""
        since = self.since(guardrail)
        rows = self.scope_from(max(self.start, since.counts_from or self.start), until)
        return replace(rows, assigned_since=since.assigned_from)

    def scope_from(self, since: datetime, until: datetime) -> Scope:
        until, phases = min(until, self.end or until, self.step_began or until), dict(self.phases)
        measured_steps = [at for at in self.measured.phases if at not in phases]
        for at, shares in self.measured.phases.items():
            phases[at] = shares or self.planned_at(at)
        first, *later = sorted(phases.items())
        return Scope(
            since=since,
            until=until,
            phases=[first, *(phase for phase in later if phase[0] < until)],
            gaps=[
                *((halted, lifted) for halted, lifted in self._halts() if lifted),
                *((step.began, step.settled) for step in self.steps),
                *self.extensions,
            ],
            reassigned_at=[at for at in self.measured.reassigned_at if at < until],
            measured_steps=measured_steps,
        )

    def _halts(self) -> list[tuple[datetime, datetime | None]]:
        """When each halt began, and when a reset lifted it."""
        halts: list[tuple[datetime, datetime | None]] = []
        for event in self.events:
            if event.kind == "halted":
                halts.append((event.at, None))
            elif event.kind == "reset" and halts and halts[-1][1] is None:
                halts[-1] = halts[-1][0], event.at
        return halts


def latest(*times: datetime | None) -> datetime | None:
    return max(filter(None, times), default=None)
