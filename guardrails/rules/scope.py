"""The first step of a check: from the timeline and a guardrail's last state, what to count."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

from guardrails.rules import edits, windows
from guardrails.rules.carry_over import known_rows, under_new_split
from guardrails.rules.measure_split import stretch_starts
from guardrails.rules.settings import (
    Settings,
    as_begun,
    blank_reading,
    changes,
    has_same_assignments,
    settings_of,
)
from guardrails.rules.state import ExperimentState, GuardrailState, Memory
from guardrails.rules.timeline import Timeline
from guardrails.sources.request import Assignments, Audit, Query, Request, Scope
from guardrails.spec import Experiment, Guardrail
from guardrails.stats import memory as evidence

#: How long an ended experiment is still checked after its last row came.
_LATE_ROWS = timedelta(days=1)
_SHORTEST_LOOKBACK, _LONGEST_LOOKBACK = timedelta(seconds=10), timedelta(minutes=1)
_SECONDS_BETWEEN_TIME_PROFILES = 300

#: Why there is nothing to check. `raced` is when someone else has a newer file or result.
Skip = Literal["halted", "finished", "raced"]


@dataclass(frozen=True)
class Check:
    """One check of one guardrail, ready to be counted."""

    experiment: Experiment
    name: str
    now: datetime
    timeline: Timeline
    settings: Settings
    #: The state that it starts from, which is in a new run if an edit calls for one.
    start: GuardrailState
    #: For the new rows only, where that is safe.
    request: Request

    @property
    def guardrail(self) -> Guardrail:
        return self.experiment.guardrails[self.name]

    @property
    def recount_is_due(self) -> bool:
        return recount_is_due(self.guardrail, self.start.memory, self.now)

    def in_full(self, *, is_urgent: bool = False) -> "Check":
        """With a request for all rows, and for all that it takes to check the split."""
        audit = _audit(self.guardrail, self.now, is_urgent=is_urgent)
        request = replace(self.request, position=None, audit=audit)
        if request.assignments:
            request = replace(request, assignments=replace(request.assignments, position=None))
            starts = stretch_starts(request.of_assignments().scope, self.timeline.measured)
            request = replace(request, stretches=starts or [request.scope.since])
        return replace(self, request=request)


def scope(experiment: Experiment, name: str, state: ExperimentState, now: datetime) -> Check | Skip:
    timeline = state.timeline
    if not edits.is_in_force(state, experiment):
        return "raced"
    if timeline.halted_at:
        return "halted"
    if timeline.weights_from and timeline.has_ended(timeline.weights_from):
        return "finished"  # no row can have followed such weights, so the result stands

    guardrail, own = experiment.guardrails[name], state.guardrails[name]
    planned = timeline.planned_only().scope(name, now - guardrail.delay)
    settings = settings_of(experiment, name, planned.phases)
    settings["end"] = timeline.end and timeline.end.isoformat()  # a promotion ends it too
    carried_on = as_begun(settings, own.settings if own.checked_at else None, guardrail)
    if not (reason := _reason_for_new_run(state, name, carried_on)):
        settings = carried_on
    if not reason and _has_finished(timeline, own, now):
        return "finished"
    memory = known_rows(state, name, settings, planned, edited=reason is not None)

    # An srm holds the assignments against the plan alone.
    rows = timeline.scope(name, planned.until) if "assignments" in settings else planned
    times = measured_times(timeline, rows) if "assignments" in settings else []
    if memory.counts and _has_new_split(own, memory, settings, times):
        memory = under_new_split(memory)
    query = query_of(experiment, name, timeline)
    # While rows are missing, only a full count can see them come back. New rows that took too
    # long may be a backlog, which a full count can take in slices.
    was_late = (
        own.reading.outcome == "error"
        and (own.seconds or 0) >= guardrail.timeout.total_seconds() / 2
    )
    position = None if memory.lost or was_late else memory.position
    looks_around = _time_profile_is_due(own, now)
    request = Request(
        query,
        rows,
        lookback=min(max(guardrail.delay, _SHORTEST_LOOKBACK), _LONGEST_LOOKBACK),
        position=position,
        earlier=_earlier_times(memory),
        now=now if looks_around else None,
        assignments=assignments_of(query, settings, rows, memory, resumes=not was_late),
        audit=_audit(guardrail, now, is_urgent=True) if looks_around else None,
    )
    if reason:
        own = own.in_new_run(state.next_run(name, now, reason), own.reading)
    reading = own.reading if own.checked_at else blank_reading(experiment, name)
    if reading.verdict != "failed":
        request = replace(request, windows=windows.to_count(settings, request))
    start = replace(own, reading=reading, memory=memory)
    check = Check(experiment, name, now, timeline, settings, start, request)
    is_known = (
        memory.split and memory.split.version == experiment.digest and not memory.phases_moved
    )
    return check.in_full() if request.assignments and not is_known else check


def recount_is_due(guardrail: Guardrail, memory: Memory, now: datetime) -> bool:
    """Only a full count finds the rows that were added or deleted behind the position."""
    times = [memory.recounted_at, *([memory.split.at] if memory.split else [])]
    return any(at is None or now - at >= guardrail.recount for at in times)


def measured_times(timeline: Timeline, rows: Scope) -> list[datetime]:
    """The changes of the split that these rows are counted by."""
    return [at for at in timeline.measured.times if at < rows.until]


def first_check(experiment: Experiment, name: str, now: datetime) -> Check:
    """The check of an experiment that has no past."""
    check = scope(experiment, name, edits.apply_file(None, edits.FileCopy(experiment), now), now)
    assert isinstance(check, Check)
    return check


def _audit(guardrail: Guardrail, now: datetime, *, is_urgent: bool) -> Audit:
    """Slices fall due well before they must be confirmed, so that a decision seldom waits."""
    needed_since = now - 2 * guardrail.recount
    return Audit(now, needed_since, needed_since if is_urgent else now - guardrail.recount / 2)


def query_of(experiment: Experiment, name: str, timeline: Timeline) -> Query:
    timeout = experiment.guardrails[name].timeout
    return Query(experiment.query_of(name), experiment.name, timeline.start, timeline.end, timeout)


def assignments_of(
    query: Query, settings: Settings, rows: Scope, memory: Memory, *, resumes: bool
) -> Assignments | None:
    if "assignments" not in settings:
        return None
    within = timedelta(seconds=settings["within"]) if "within" in settings else None
    return Assignments(
        replace(query, text=settings["assignments"]),
        # A reset leaves units in their arms, but with `within` their time has begun already.
        since=rows.since if within else max(query.start, rows.assigned_since or query.start),
        within=within,
        joins=bool(memory.split and memory.split.is_joined),
        position=memory.assignments_position if resumes else None,
    )


def _has_new_split(
    own: GuardrailState, memory: Memory, settings: Settings, times: list[datetime]
) -> bool:
    before = own.settings or settings
    if memory.split and not has_same_assignments(before, settings):
        return True
    was_declared = memory.measured_times and before["allocation"] != settings["allocation"]
    return bool(was_declared) or times != memory.measured_times


def _reason_for_new_run(state: ExperimentState, name: str, settings: Settings) -> str | None:
    own, found = state.guardrails[name], []
    if own.checked_at and own.settings:
        before, split = own.settings, own.memory.split
        if own.memory.measured_times and _arms(before) == _arms(settings):
            # The evidence was gathered at the measured split, so declaring that voids none of it.
            before = before | {"allocation": settings["allocation"]}
        is_joined = bool(split and split.needs_join)
        found = changes(before, settings, own.memory.counted_until, is_joined=is_joined)
    if own.run.since != state.timeline.since(name):
        found = found or ["its weights changed"]
        found.append("earlier rows may have followed other weights, and are left out")
    return f"the file was edited: {'; '.join(found)}" if found else None


def _arms(settings: Settings) -> set[str]:
    return set(settings["allocation"][0]["weights"])


def _earlier_times(memory: Memory) -> list[datetime]:
    """Counting up to these again shows late rows and lost ones, whatever has come since."""
    labels = evidence.restart_labels(evidence.load(memory.evidence)) if memory.evidence else []
    times = [datetime.fromisoformat(label) for label in labels if label]
    losses = [lost.until for lost in (memory.lost, memory.lost_elsewhere) if lost]
    return [*times, *filter(None, (memory.latest, *losses))]


def _time_profile_is_due(own: GuardrailState, now: datetime) -> bool:
    """A small table is counted in full at every check, so while all is well most go without."""
    last, every = own.reading, _SECONDS_BETWEEN_TIME_PROFILES
    if not own.checked_at or last.outcome != "ok" or last.findings or last.log_e > 0:
        return True
    # A big table's full counts are too rare to skip.
    if own.memory.lag or own.memory.position or own.memory.assignments_position:
        return True
    return (
        now.timestamp() // every != (own.memory.recounted_at or own.checked_at).timestamp() // every
    )


def _has_finished(timeline: Timeline, own: GuardrailState, now: datetime) -> bool:
    if timeline.end is None or own.memory.counted_until != timeline.end:
        return False
    last = own.memory.arrivals.last_at if own.memory.arrivals else own.run.opened_at
    return own.reading.outcome != "error" and now - max(timeline.end, last) > _LATE_ROWS
