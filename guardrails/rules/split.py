"""A comparison's assignments, as `assess` needs them."""

from dataclasses import replace
from datetime import datetime, timedelta

from guardrails.errors import SourceError
from guardrails.reading import Reading
from guardrails.rules import fit, measure_split, split_findings
from guardrails.rules.carry_over import under_new_split
from guardrails.rules.quiet_arms import refuse_misnamed_arms
from guardrails.rules.scope import Check
from guardrails.rules.state import SplitCheck
from guardrails.rules.timeline import MeasuredSplit
from guardrails.sources.tally import FEWEST_MOVERS, Tally, less, regrouped, totals


def with_usable_assignments(check: Check, tally: Tally) -> Tally:
    """Misnamed arms would pass for a split. A guardrail that was joined cannot do without them."""
    if tally.assigned:
        try:
            refuse_misnamed_arms(tally.assigned, check.request.scope)
        except SourceError as error:
            tally = replace(tally, assigned=None, assignments_error=f"in the assignments, {error}")
    known = check.start.memory.split
    if tally.assignments_error and (tally.is_joined or (known and known.is_joined)):
        raise SourceError(tally.assignments_error)
    return tally


def revised(check: Check, tally: Tally) -> MeasuredSplit:
    """What the timeline should say. If it does not, the rows must be counted again."""
    if not (tally.assigned and check.request.stretches):
        return check.timeline.measured
    return measure_split.revised(
        check.timeline, check.request.of_assignments().scope, tally.assigned
    )


def at_measured_shares(check: Check, tally: Tally) -> tuple[Check, Tally]:
    """The timeline has a measured phase's shares as they first seemed, and these as of now."""
    scope, start, known = check.request.scope, check.start, check.start.memory.split
    if tally.is_joined != bool(known and known.is_joined) and (known or start.memory.evidence):
        check = replace(check, start=replace(start, memory=under_new_split(start.memory)))
    if not (tally.assigned and check.timeline.measured.phases):
        return check, tally
    phases = [
        (at, fit.shares_of(its) if check.timeline.is_measured(at) and any(its.values()) else shares)
        for (at, shares), its in zip(scope.phases, tally.assigned.counts, strict=True)
    ]
    if not tally.is_placed and scope.measured_steps:
        tally = replace(tally, counts=regrouped(tally.counts, tally.assigned.counts), earlier={})
    request = replace(check.request, scope=replace(scope, phases=phases))
    return replace(check, request=request), tally


def units(tally: Tally) -> dict[str, int] | None:
    found = totals(tally.assigned.counts) if tally.assigned else {}
    return found if any(found.values()) else None


def kept_discount(check: Check) -> float:
    return check.start.memory.split.discount if check.start.memory.split else 0.0


def remembered(check: Check, tally: Tally, discount: float) -> SplitCheck | None:
    if not check.request.stretches:
        return check.start.memory.split if check.request.assignments else None
    return SplitCheck(
        at=check.now,
        version=check.experiment.digest,
        is_joined=tally.is_joined,
        needs_join=tally.needs_join,
        units=tally.assigned.counts if tally.assigned else [],
        many_arms=tally.assigned.many_arms if tally.assigned else 0,
        discount=discount,
        stalled_since=split_findings.stalled_since(check.request.scope, tally),
        findings=tuple(
            split_findings.of_assignments(
                check.timeline,
                check.request.scope,
                tally,
                has_srm=check.experiment.first_srm is not None,
            )
        ),
    )


def is_in_doubt(check: Check, tally: Tally) -> bool:
    """Whether the units that have come since the split was last checked look otherwise."""
    known, assigned = check.start.memory.split, tally.assigned
    if not (known and assigned):
        return False
    if known.stalled_since and (assigned.latest or known.stalled_since) > known.stalled_since:
        return True
    if assigned.many_arms - known.many_arms >= max(FEWEST_MOVERS, known.many_arms / 10):
        return True
    gained = less(assigned.counts, known.units)
    phases = zip(gained, check.request.scope.phases, strict=False)
    # A young experiment is looked at each time that it has doubled.
    has_doubled = sum(totals(gained).values()) > sum(totals(known.units).values())
    return has_doubled or any(fit.contradicts(counts, shares) for counts, (_, shares) in phases)


def changed_at(check: Check, reading: Reading) -> datetime | None:
    """The srm's `delay` says how long one arm's assignments may lag, which would look the same."""
    start, srm = check.request.scope.phases[-1][0], check.experiment.first_srm
    is_settled = check.now - start >= (srm.delay if srm else timedelta())
    is_changed = reading.finding("split_changed") and start in check.timeline.measured.phases
    return start if is_changed and is_settled else None


def declaration(check: Check, tally: Tally, known: SplitCheck | None) -> tuple[str, ...]:
    if check.experiment.rollout:  # it sets the shares itself
        return ()
    if not (known and any(finding.code == "split_changed" for finding in known.findings)):
        return ()
    if not (tally.assigned and check.request.stretches):
        return check.start.reading.declaration
    return tuple(
        measure_split.declaration(check.timeline, check.request.scope, tally.assigned.counts)
    )
