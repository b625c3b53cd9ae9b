"""What is known of the rows, such as their loss, outlives an edit, a run and a guardrail's name."""

from datetime import datetime

from guardrails.rules.settings import Settings, has_same_assignments, has_same_query
from guardrails.rules.state import ExperimentState, GuardrailState, Memory
from guardrails.rules.timeline import Since
from guardrails.sources.request import Scope

_OF_ROWS = (
    "counted_until",
    "counts",
    "latest",
    "last_seen_at",
    "quiet_arms",
    "arrivals",
    "baseline",
    "lost",
    "lost_before",
    "lost_elsewhere",
    "measured_times",
)


def known_rows(
    state: ExperimentState, name: str, settings: Settings, scope: Scope, *, edited: bool
) -> Memory:
    """The memory that this check starts from. An edit voids the evidence, and keeps the rest."""
    own, since = state.guardrails[name], state.timeline.since(name)
    if not own.memory.has_joined:
        return _translated(own, settings, scope, since) if edited else own.memory
    checked = [other for other in state.guardrails.values() if other.checked_at]
    checked.sort(key=_last_check, reverse=True)
    same_rows = [o for o in checked if o.settings and has_same_query(o.settings, settings)]
    old_names = [o for o in checked if o.retired and o.reading.kind == own.reading.kind]
    informed = next(iter(same_rows or old_names), own)
    later = [o for o in checked if not same_rows or _last_check(o) > _last_check(informed)]
    update = {
        "evidence": None if edited else own.memory.evidence,
        "lost_elsewhere": next((o.memory.lost for o in later if o.memory.lost), None),
    }
    return _translated(informed, settings, scope, since).model_copy(update=update)


def _last_check(own: GuardrailState) -> datetime:
    return own.checked_at or own.run.opened_at


def _translated(earlier: GuardrailState, new: Settings, scope: Scope, since: Since) -> Memory:
    memory, old = earlier.memory, earlier.settings or new
    kept = {key: getattr(memory, key) for key in _OF_ROWS}
    same_rows = has_same_query(old, new) and (old["start"], earlier.run.since) == (
        new["start"],
        since,
    )
    phases_moved = old["allocation"] != new["allocation"][: len(old["allocation"])] or any(
        start < (memory.counted_until or start)
        for start, _ in scope.phases[len(old["allocation"]) :]
    )
    has_idle_arm = any(0 in shares.values() for _, shares in scope.phases)
    may_fall = (
        not same_rows
        or not has_same_assignments(old, new)
        or scope.until < (memory.counted_until or scope.until)
        or (phases_moved and has_idle_arm)
    )
    return Memory(
        **kept | ({} if same_rows else {"baseline": None}) | ({"latest": None} if may_fall else {}),
        may_fall=may_fall or memory.may_fall,
        phases_moved=phases_moved or memory.phases_moved,
    )


def under_new_split(memory: Memory) -> Memory:
    """Other phases, or other assignments, put the same rows in other places. The run goes on."""
    positions = dict.fromkeys(("position", "assignments_position", "latest"))
    return memory.model_copy(update={"may_fall": True, "phases_moved": True, **positions})
