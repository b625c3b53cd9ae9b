"""Rows without `at` are totals so far, which no request can cut at a time."""

from guardrails.rules.scope import Check
from guardrails.rules.state import Memory
from guardrails.sources.tally import PhaseCounts, Tally, combine, less, regrouped


def between_start_and_end(check: Check, tally: Tally) -> Tally:
    """The clock decides, as the rows cannot."""
    zeros, last = check.request.scope.zeros(), check.start.memory.counts
    if "at" in tally.columns:
        return tally
    if check.now < check.timeline.start:
        return Tally(zeros, tally.columns)
    if check.timeline.has_ended(check.now) and last:
        frozen = regrouped(last, tally.counts) if check.start.memory.phases_moved else last
        return Tally(combine(max, zeros, frozen), tally.columns)
    return tally


def in_run(
    check: Check, live: PhaseCounts, tally: Tally, memory: Memory
) -> tuple[PhaseCounts, PhaseCounts | None]:
    """The counts of this run, and the totals that were subtracted for that."""
    is_from_start = check.request.scope.since == check.timeline.start
    extensions = check.timeline.extensions
    if "at" in tally.columns or (is_from_start and not extensions):
        return live, None
    baseline = memory.baseline or live
    if extensions and memory.counted_until and (is_from_start or memory.baseline):
        ended_at, _ = extensions[-1]
        if memory.counted_until <= ended_at:  # it carries on from the counts that it had then
            baseline = less(live, less(memory.counts, memory.baseline or []))
    return less(live, baseline), baseline
