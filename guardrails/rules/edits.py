"""Bringing an experiment's state into line with its file."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from guardrails.errors import InputError
from guardrails.rules import weights
from guardrails.rules.results import Announced
from guardrails.rules.rollout_state import RolloutPlan, RolloutState
from guardrails.rules.settings import blank_reading, has_same_query, settings_of
from guardrails.rules.state import Definition, ExperimentState, GuardrailState, Memory
from guardrails.rules.timeline import Event, Since, Timeline, latest
from guardrails.spec import Experiment

#: An origin that made a check this recently is taken to be checking still.
_STILL_CHECKING = timedelta(minutes=5)
_VERSIONS_KEPT = 5


@dataclass(frozen=True)
class FileCopy:
    """One reading of an experiment's file."""

    experiment: Experiment
    #: Relative to the folder, which may be at another place on the next worker.
    file: str = ""
    #: The DAG or path that checks it.
    origin: str = ""
    read_at: datetime | None = None
    #: When the file came to be as it is, on the machine that read it.
    written_at: datetime | None = None


def apply_file(state: ExperimentState | None, copy: FileCopy, now: datetime) -> ExperimentState:
    """A copy read before the one in force, or before its removal, is left for `scope` to skip."""
    experiment = copy.experiment
    state = state or ExperimentState(experiment.name, _planned(experiment))
    if not is_in_force(state, experiment):
        if copy.read_at and copy.read_at < (state.definition.read_at or copy.read_at):
            return state
        if experiment.digest in state.definition.digests[:1]:  # it was retired, and is back
            definition = state.definition.model_copy(update={"read_at": copy.read_at})
            state = replace(state, definition=definition)
        else:
            _refuse_conflict(state, copy, now)
            state = _edited(state, copy, now)
    origins = tuple(dict.fromkeys([*state.origins, copy.origin]))
    return replace(state, file=copy.file, origins=origins, retired=False)


def is_in_force(state: ExperimentState, experiment: Experiment) -> bool:
    return not state.retired and state.definition.digests[:1] == (experiment.digest,)


def is_up_to_date(state: ExperimentState, copy: FileCopy) -> bool:
    """Whether `apply_file` would find nothing to change."""
    is_known = copy.file == state.file and copy.origin in state.origins
    return is_known and is_in_force(state, copy.experiment)


def _refuse_conflict(state: ExperimentState, copy: FileCopy, now: datetime) -> None:
    """Two copies would otherwise void each other's evidence, and alert again, at every turn."""
    checks = [(own.checked_at, own.origin) for own in state.in_file.values() if own.checked_at]
    read_at = state.definition.read_at
    is_older = copy.written_at and read_at and copy.written_at < read_at and not state.retired
    if (is_older or copy.experiment.digest in state.definition.digests) and checks:
        at, origin = max(checks, key=lambda check: check[0])
        if origin not in (None, copy.origin) and now - at <= _STILL_CHECKING:
            raise InputError(
                f"{state.name}: {origin} is checking a later copy, so it is left to that; "
                "make the two files equal, or rename one experiment"
            )


def _planned(experiment: Experiment, *events: Event) -> Timeline:
    return Timeline(
        start=experiment.start, end=experiment.end, phases=experiment.phases, events=events
    )


def _edited(state: ExperimentState, copy: FileCopy, now: datetime) -> ExperimentState:
    experiment = copy.experiment
    old = state.timeline
    has_rollout = experiment.rollout is not None
    timeline = _planned(experiment, *old.events).with_rollout_of(old, has_rollout=has_rollout)
    if (old.steps or old.promoted_at) and not (timeline.steps or timeline.promoted_at):
        state = replace(state, rollout=RolloutState(steps_called=state.rollout.steps_called))
    # Otherwise the split is measured, and told, afresh.
    if experiment.assignments_query and (timeline.start, [*timeline.phases]) == (
        old.start,
        [*old.phases],
    ):
        timeline = timeline.model_copy(
            update={"measured": old.measured, "split_told_at": old.split_told_at}
        )
    if floor := weights.trusted_from(state, timeline, now):
        timeline = timeline.with_event(Event(kind="reweighted", at=now, since=Since(floor, floor)))
    if old.has_ended(now) and not timeline.has_ended(now):
        timeline = timeline.with_event(Event(kind="extended", at=now, since=Since(old.end)))
    digests = dict.fromkeys([experiment.digest, *state.definition.digests])
    state = replace(
        state,
        timeline=timeline,
        definition=Definition(
            **experiment.model_dump(mode="json", include={"owners", "channel", "halt", "notify"}),
            rollout=RolloutPlan.of(experiment),
            guardrails={name: spec.on_fail for name, spec in experiment.guardrails.items()},
            digests=tuple(digests)[:_VERSIONS_KEPT],
            read_at=copy.read_at,
        ),
        guardrails={
            name: _in_file(own) if name in experiment.guardrails else replace(own, retired=True)
            for name, own in state.guardrails.items()
        },
    )
    for name in experiment.guardrails:
        if name not in state.guardrails:
            state = _with_new_guardrail(state, experiment, name, now)
    return state


def _in_file(own: GuardrailState) -> GuardrailState:
    joined = own.memory.model_copy(update={"has_joined": True})
    return replace(own, retired=False, memory=joined) if own.retired else own


def _with_new_guardrail(
    state: ExperimentState, experiment: Experiment, name: str, now: datetime
) -> ExperimentState:
    """It must not count rows of a known mismatch, nor those that its like has left out."""
    timeline, blank = state.timeline, blank_reading(experiment, name)
    assigned_from = latest(*(timeline.since(other).assigned_from for other in state.guardrails))
    settings = settings_of(experiment, name, experiment.phases)
    alike = [
        other
        for other, own in state.guardrails.items()
        if own.reading.kind == blank.kind
        and (own.retired or (own.settings and has_same_query(own.settings, settings)))
    ]
    starts = [timeline.since(each).counts_from for each in (name, *alike)]
    since = Since(latest(assigned_from, *starts), assigned_from)
    if since != timeline.since(name):
        event = Event(kind="added", at=now, guardrail=name, since=since)
        state = replace(state, timeline=timeline.with_event(event))
    run, memory = state.next_run(name, now, "first run"), Memory(has_joined=True)
    own = GuardrailState(run, blank, memory)
    # Under a new name, it takes over the results that the owners were told of.
    for old_name in [other for other in alike if state.guardrails[other].retired]:
        if (old := state.guardrails[old_name]).announced.standing and not own.announced.standing:
            own = replace(own, announced=old.announced)
            state = state.with_guardrail(old_name, replace(old, announced=Announced()))
    return state.with_guardrail(name, own)
