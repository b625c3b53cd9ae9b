"""What a tally and the timeline say about the quality of the data."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from guardrails.reading import Finding
from guardrails.rules.quiet_arms import largest_first, names
from guardrails.rules.timeline import Timeline
from guardrails.sources.request import Scope
from guardrails.sources.tally import PhaseCounts, Tally, totals

_MANY_ARMS_SHARE = 0.01
_EDIT_SHOWN_FOR = timedelta(days=1)
_JOINED_MEANWHILE = (
    " If it did not, units that joined then and have kept their arm can pass for harm. Give the "
    "experiment `assignments`, or the query `assigned_at`, so that they are left out too."
)


def live_counts(counts: PhaseCounts, scope: Scope) -> PhaseCounts:
    """Without the rows of arms that should have had none."""
    return [
        {arm: count if shares[arm] else 0 for arm, count in phase.items()}
        for phase, (_, shares) in zip(counts, scope.phases, strict=True)
    ]


def expected_counts(counts: PhaseCounts, scope: Scope) -> dict[str, float]:
    sizes = [sum(phase.values()) for phase in counts]
    return {
        arm: sum(size * shares[arm] for size, (_, shares) in zip(sizes, scope.phases, strict=True))
        for arm in scope.arms
    }


def of_timeline(
    timeline: Timeline, guardrail: str, now: datetime, *, knows_assignments: bool
) -> Iterator[Finding]:
    if now < timeline.start:
        yield Finding(
            code="not_started",
            message=f"Nothing counts until `start`, {timeline.start:%Y-%m-%d %H:%M} UTC. If the "
            "experiment is already live, correct that.",
        )
    # Whoever edited the weights should see that the earlier evidence has gone.
    at = timeline.weights_from
    if at and at == timeline.since(guardrail).counts_from and now - at <= _EDIT_SHOWN_FOR:
        yield Finding(
            code="reweighted",
            message=f"The weights were edited, so rows from before {at:%Y-%m-%d %H:%M} UTC are "
            "left out. If the present weights have always held, run "
            "`guardrails reset --trust-weights`.",
        )
    for ended, moved in timeline.extensions[-1:]:
        if not knows_assignments or now - moved <= _EDIT_SHOWN_FOR:
            yield Finding(
                code="extended",
                message=f"`end` had passed when it was moved, so rows from {ended:%Y-%m-%d %H:%M} "
                f"to {moved:%Y-%m-%d %H:%M} UTC are left out. If the flag kept to the file's "
                "weights meanwhile, run `guardrails reset --trust-weights`."
                + ("" if knows_assignments else _JOINED_MEANWHILE),
            )


def of_rows(tally: Tally, scope: Scope) -> Iterator[Finding]:
    counts = totals(tally.counts)
    declared = sum(counts.values())
    unknown = sum(tally.strays.values()) + tally.null_arms

    def share(part: int, whole: int) -> str:
        return f"{part:,} of {whole:,} ({100 * part / whole:.3g}%)"

    if unknown:
        seen = [names(largest_first(tally), 5), "NULL" if tally.null_arms else ""]
        yield Finding(
            code="unknown_arm",
            message=f"{share(unknown, declared + unknown)} rows are left out, as their arm is not "
            f"in the allocation: {', '.join(filter(None, seen))}.",
        )
    live = totals(live_counts(tally.counts, scope))
    if idle := {arm: counts[arm] - live[arm] for arm in counts if counts[arm] != live[arm]}:
        yield Finding(
            code="zero_weight_arm",
            message=f"{share(sum(idle.values()), declared)} rows are left out, as their arm had "
            f"weight 0 at the time: {names(idle, 5)}. Check that the flag and `allocation` agree.",
        )
    time = "at" if "at" in tally.columns else "assigned_at"
    for code, why, rows in (
        ("null_unit", "`unit` is NULL, or a placeholder such as 'undefined'", tally.null_units),
        ("null_time", f"`{time}` is NULL", tally.null_times),
    ):
        if rows:
            message = f"{share(rows, declared + unknown + rows)} rows are left out: {why}."
            yield Finding(code=code, message=message)
    if declared and not scope.reassigned_at and tally.many_arms > _MANY_ARMS_SHARE * declared:
        yield Finding(
            code="unit_in_many_arms",
            message=f"{share(tally.many_arms, declared)} units were seen in more than one arm. "
            "Each counts once, in its first. Check that the flag keeps each unit in one arm.",
        )
