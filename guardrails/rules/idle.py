"""When a check would only repeat the last, so that it need not count at all.

A healthy guardrail remembers a digest of its rows, taken just before they were counted. While a new
digest is the same, the last reading stands. Whatever the clock alone can change is either part of
the digest, or a reason in `_is_calm` to make the check anyway.
"""

import hashlib
from dataclasses import replace
from datetime import datetime

from guardrails.rules import freshness, policy
from guardrails.rules.assess import Assessment
from guardrails.rules.scope import assignments_of, query_of, recount_is_due
from guardrails.rules.state import ExperimentState, GuardrailState
from guardrails.sources.request import Request
from guardrails.spec import Experiment, Guardrail

#: The digest of a slower query would hold up those that share its statement.
_SLOWEST_SECONDS = 0.5


def to_digest(
    experiment: Experiment, name: str, state: ExperimentState, now: datetime
) -> Request | None:
    """The rows that the next check would read. None if it must be made whatever they are."""
    guardrail, own, timeline = experiment.guardrails[name], state.guardrails[name], state.timeline
    is_running = not (timeline.halted_at or timeline.has_ended(now) or now < timeline.start)
    if not (is_running and own.settings and own.memory.version == experiment.digest):
        return None
    if experiment.rollout or not _is_calm(guardrail, own, now) or not _pays(own):
        return None
    query = query_of(experiment, name, timeline)
    rows = timeline.scope(name, now - guardrail.delay)
    assignments = assignments_of(query, own.settings, rows, own.memory, resumes=True)
    return Request(query, rows, position=own.memory.position, assignments=assignments)


def digest(state: ExperimentState, name: str, request: Request, of_rows: str) -> str:
    facts = (
        *(of_rows, state.definition.digests[0], state.timeline.model_dump_json()),
        *(state.guardrails[name].run.number, len(request.scope.phases)),
    )
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()[:32]


def repeats_last(
    experiment: Experiment, name: str, state: ExperimentState, now: datetime, found: str | None
) -> bool:
    """`found` is the digest of what `to_digest` asked for."""
    own = state.guardrails[name]
    return (
        found is not None
        and found == own.memory.digest
        and not recount_is_due(experiment.guardrails[name], own.memory, now)
        and policy.shown(state, name) is own.reading
    )


def remembering(assessment: Assessment, found: str | None) -> Assessment:
    """Not if the check has left something for the next to do."""
    own, is_settled = assessment.state, assessment.measured == assessment.measured_before
    update = {"digest": found if is_settled and assessment.inputs else None}
    return replace(assessment, state=replace(own, memory=own.memory.model_copy(update=update)))


def _is_calm(guardrail: Guardrail, own: GuardrailState, now: datetime) -> bool:
    """A finding can expire, `confirm` goes by checks or by time, and no news turns stale."""
    reading, memory = own.reading, own.memory
    if reading.outcome != "ok" or reading.findings or reading.crosses:
        return False
    if memory.lost or memory.lag or memory.shortfall or own.health.errors or own.health.told:
        return False
    return not freshness.stale(memory.arrivals, now, guardrail.stale_after)


def _pays(own: GuardrailState) -> bool:
    """New rows move a large table's position, after which no earlier digest can match."""
    memory = own.memory
    is_large = memory.position or memory.assignments_position
    arrivals = filter(None, (memory.arrivals, memory.assignment_arrivals))
    if is_large and any(its.last_at == own.checked_at for its in arrivals):
        return False
    return (memory.resume_seconds if is_large else memory.recount_seconds) <= _SLOWEST_SECONDS
