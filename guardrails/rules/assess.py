"""The second step of a check: from counts to evidence, intervals and findings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

from guardrails import Result
from guardrails.errors import SourceError
from guardrails.reading import Reading
from guardrails.rules import (
    arrivals,
    blindness,
    findings,
    lost_rows,
    quiet_arms,
    segments,
    split,
    split_findings,
    untimed,
)
from guardrails.rules.evidence import Inputs, Weighed, weigh
from guardrails.rules.likely_weights import with_likely_weights
from guardrails.rules.lost_rows import LostRows
from guardrails.rules.scope import Check, measured_times
from guardrails.rules.settings import Test, build_test
from guardrails.rules.state import GuardrailState, Memory
from guardrails.rules.time_column import with_time_findings
from guardrails.rules.timeline import MeasuredSplit, Timeline
from guardrails.rules.window_test import Tested
from guardrails.sources.request import Request, Scope
from guardrails.sources.tally import PhaseCounts, Tally, combine, regrouped, totals
from guardrails.stats import memory as evidence
from guardrails.stats.sequential import carried_to


@dataclass(frozen=True)
class Assessment:
    """What one guardrail's rows say by themselves, before `policy` has its say."""

    name: str
    #: The digest of the file that was checked.
    version: str | None
    #: The guardrail's state with this check's settings, time, reading and memory.
    state: GuardrailState
    #: What the test was given; None when the check is not evidence.
    inputs: Inputs | None = None
    full_count: bool = False
    #: Nothing more could be learnt by counting again now.
    is_final: bool = False
    #: The assignments have changed in a way that only a full count can look into.
    split_is_in_doubt: bool = False
    #: What has to be counted too, before a window can decide anything.
    to_count: Sequence[Request] = ()
    #: Rows that are lost, or lack a unit, kept this check from deciding.
    held: bool = False
    #: The run is old enough that having no rows is a fault.
    rows_are_due: bool = False
    #: What the assignments say of the split, and what the timeline had said.
    measured: MeasuredSplit = field(default_factory=MeasuredSplit)
    measured_before: MeasuredSplit | None = None
    #: Since when the present split is off the plan, once that cannot be a matter of late rows.
    split_changed_at: datetime | None = None
    #: As it was when the rows were counted.
    timeline: Timeline | None = None


def assess(check: Check, tally: Tally, more: Sequence[Tally] = ()) -> Assessment:
    """`more` answers an earlier `to_count`. Raises SourceError if the tally cannot be trusted."""
    _refuse_unsafe_halt(check, tally)
    tally = split.with_usable_assignments(check, tally)
    if (measured := split.revised(check, tally)) != check.timeline.measured:
        unchanged = _assessed(check, check.start.reading, check.start.memory)
        return replace(unchanged, measured=measured, is_final=True)
    check, tally = split.at_measured_shares(check, untimed.between_start_and_end(check, tally))
    scope = check.request.scope
    test = build_test(check.settings, [shares for _, shares in scope.phases])
    live = findings.live_counts(tally.counts, scope)
    earlier = {at: findings.live_counts(its, scope) for at, its in tally.earlier.items()}
    memory = _comparable(check.start.memory, live)
    counts, baseline = untimed.in_run(check, live, tally, memory)

    quiet = quiet_arms.refuse_misnamed_arms(
        replace(tally, counts=live),
        scope,
        memory.counts,
        memory.quiet_arms,
        partial(_crosses_even_with, test, scope, counts),
    )
    lost, held = _lost_rows(check, memory, live, earlier)
    lost_before = memory.lost_before
    windows_from = lost_rows.windows_from(lost) or lost_before
    if not held and lost_rows.is_for_good(lost, check.now):
        lost, lost_before = None, windows_from
    # Harm that shows with and without the lost rows is no trick of their loss.
    held = held and not (_crosses(test, counts) and _crosses(test, lost_rows.filled(counts, lost)))

    total, before = totals(counts), check.start.reading
    previous = _previous(check, test, memory, earlier, lost is not None, windows_from)
    weighed = Weighed(previous, None, split.kept_discount(check), Tested(memory.window))
    if any(total.values()) and not held:
        weighed = weigh(check, tally, counts, previous, more, windows_from)
    split_check = split.remembered(check, tally, weighed.discount)

    arrived = arrivals.after(check, tally, total, split_check)
    knows_assignments = bool(
        not before.compares_arms or tally.assigned or "assigned_at" in tally.columns
    )
    reading = weighed.reading(check.settings, before).model_copy(
        update={
            "outcome": "ok" if any(total.values()) else "no_data",
            "error": None,
            "allocation": dict(scope.phases[-1][1]),
            "counts": total,
            "expected": findings.expected_counts(counts, scope),
            "units": split.units(tally),
            "counts_events": "unit" not in tally.columns,
            "declaration": split.declaration(check, tally, split_check),
            "findings": (
                *(split_check.findings if split_check else ()),
                *split_findings.of_plan(check.timeline, scope, before.control, check.now),
                *findings.of_rows(tally, scope),
                *weighed.findings,
                *([lost_rows.finding(lost, held=held)] if lost else []),
                *findings.of_timeline(
                    check.timeline, check.name, check.now, knows_assignments=knows_assignments
                ),
                *arrived.findings,
                *(weighed.result.findings if weighed.result else ()),
            ),
        }
    )
    memory = Memory(
        version=check.experiment.digest,
        evidence=evidence.dump(weighed.result) if weighed.result else None,
        window=weighed.window.inputs if reading.verdict == "failed" else None,
        shortfall=weighed.window.shortfall,
        counted_until=scope.until,
        counts=live,
        latest=max(filter(None, (tally.latest, memory.latest)), default=None),
        last_seen_at=max(filter(None, (tally.last_seen_at, memory.last_seen_at)), default=None),
        quiet_arms=quiet,
        arrivals=arrived.events,
        lost=lost,
        lost_before=lost_before,
        baseline=baseline,
        split=split_check,
        assignment_arrivals=arrived.assignments,
        measured_times=measured_times(check.timeline, scope) if check.request.assignments else [],
        position=tally.position,
        assignments_position=tally.assigned.position if tally.assigned else None,
        recounted_at=_confirmed_at(check, tally) if tally.is_full else memory.recounted_at,
        recount_seconds=tally.seconds if tally.is_full else memory.recount_seconds,
        resume_seconds=memory.resume_seconds if tally.is_full else tally.seconds,
    )
    reading = _with_segments(reading, counts, tally, more, scope)
    reading = with_likely_weights(reading, counts, scope)
    reading, memory = with_time_findings(check, tally, reading, memory)
    return replace(
        _assessed(check, reading, memory),
        inputs=weighed.inputs,
        full_count=tally.is_full,
        is_final=tally.is_full and (not check.request.assignments or bool(check.request.stretches)),
        split_is_in_doubt=split.is_in_doubt(check, tally),
        to_count=weighed.window.to_count,
        held=held or weighed.waits,
        split_changed_at=split.changed_at(check, reading),
    )


def unable(check: Check, why: str) -> Assessment:
    """A check that could not count repeats the last figures, with the error."""
    return _assessed(check, check.start.reading.with_error(why), check.start.memory)


def _assessed(check: Check, reading: Reading, memory: Memory) -> Assessment:
    scope, grace = (
        check.request.of_joined_events().scope,
        check.guardrail.stale_after or blindness.NO_DATA_GRACE,
    )
    state = replace(
        check.start, settings=check.settings, checked_at=check.now, reading=reading, memory=memory
    )
    rows_are_due = scope.until - scope.since > grace
    return Assessment(
        check.name,
        check.experiment.digest,
        state,
        rows_are_due=rows_are_due,
        measured=check.timeline.measured,
        timeline=check.timeline,
    )


def _confirmed_at(check: Check, tally: Tally) -> datetime:
    times = tally.confirmed_at, tally.assigned.confirmed_at if tally.assigned else None
    return min(filter(None, times), default=check.now)


def _refuse_unsafe_halt(check: Check, tally: Tally) -> None:
    independent = "unit" in tally.columns or check.guardrail.independent_events
    if check.guardrail.on_fail == "halt" and not independent:
        raise SourceError(
            "a guardrail that halts needs the column `unit`, or one noisy client could halt "
            "the experiment; add it, or set `independent_events: true`"
        )


def _comparable(memory: Memory, live: PhaseCounts) -> Memory:
    if not memory.phases_moved:
        return memory
    old = {"counts": memory.counts, "baseline": memory.baseline}
    return memory.model_copy(
        update={key: regrouped(old[key] or [], live) for key in old if old[key]}
    )


def _lost_rows(
    check: Check, memory: Memory, live: PhaseCounts, earlier: dict[datetime, PhaseCounts]
) -> tuple[LostRows | None, bool]:
    """The loss to remember, and whether it keeps this check from being evidence."""
    rescaled = partial(lost_rows.rescaled, live, earlier, check.request.scope.phases)
    lost, last = memory.lost, [] if memory.may_fall else memory.counts
    if lost and (memory.may_fall or memory.phases_moved):
        lost = rescaled(lost, phases_moved=memory.phases_moved)
    lost, held = lost_rows.find(live, earlier, last, memory.latest, lost, check.now)
    # What an old name remembers may be only a part of what has gone since.
    other = memory.lost_elsewhere and rescaled(memory.lost_elsewhere, phases_moved=True)
    if other and (not lost or other.size > lost.size):
        return other, True
    return lost, held


def _previous(
    check: Check,
    test: Test,
    memory: Memory,
    earlier: dict[datetime, PhaseCounts],
    lost: bool,
    windows_from: datetime | None,
) -> Result | None:
    if memory.evidence is None:
        return None
    result = evidence.load(memory.evidence)
    if check.start.reading.compares_arms:  # measured shares change from check to check
        return carried_to(test, result, phases_moved=memory.phases_moved)
    if earlier:
        # Rows that came late belong before the restart points, not after them.
        result = evidence.rebase(result, {at.isoformat(): its for at, its in earlier.items()})
        too_early = [at.isoformat() for at in earlier if windows_from and at < windows_from]
        return evidence.without_labels(result, too_early)
    # Counts since a restart point would be new rows less lost ones, which is noisier.
    return evidence.without_restarts(result) if lost else result


def _with_segments(
    reading: Reading, counts: PhaseCounts, tally: Tally, more: Sequence[Tally], scope: Scope
) -> Reading:
    """A window has segments only from the check that counted it by itself."""
    if not reading.window:
        return segments.described(reading, counts, tally.segments, scope)
    own = more[0] if more else Tally(counts)
    return segments.described(reading, findings.live_counts(own.counts, scope), own.segments, scope)


def _crosses(test: Test, counts: PhaseCounts) -> bool:
    return test.check(counts).log_e >= -math.log(test.alpha)


def _crosses_even_with(test: Test, scope: Scope, counts: PhaseCounts, arm: str, more: int) -> bool:
    last_live = max(index for index, (_, shares) in enumerate(scope.phases) if shares[arm])
    added = [{arm: more} if index == last_live else {} for index in range(len(counts))]
    return _crosses(test, counts) and _crosses(test, combine(int.__add__, counts, added))
