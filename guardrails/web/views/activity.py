"""What has happened to an experiment: alerts, halts, resets, edits and changes of the split."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from guardrails.rules.timeline import Timeline
from guardrails.store import Row
from guardrails.store.actions import PRODUCT


@dataclass(frozen=True)
class Activity:
    at: datetime
    kind: Literal[
        "start",
        "ramp",
        "measured",
        "as_planned",
        "reassigned",
        "edit",
        "action",
        "end",
        "extended",
        "retired",
    ]
    #: The action, or the run that an edit opened.
    row: Row | None = None
    shares: Mapping[str, float] | None = None


def activities(
    experiment: Row,
    timeline: Timeline,
    actions: Sequence[Row],
    edits: Sequence[Row],
    now: datetime,
) -> list[Activity]:
    """The newest first. Of what is planned, only the next step."""
    start = timeline.start
    planned = [
        Activity(start, "start", shares=timeline.planned_at(start)),
        # A rollout's steps are among the actions.
        *(
            Activity(at, "ramp", shares=shares)
            for at, shares in timeline.phases[: len(timeline.phases) - len(timeline.steps)]
            if at > start
        ),
    ]
    if experiment.ends_at:
        planned = [event for event in planned if event.at < experiment.ends_at]
        planned.append(Activity(experiment.ends_at, "end"))
    events = [
        *(event for event in planned if event.at <= now),
        *_measured(timeline),
        *(Activity(ended, "end") for ended, _ in timeline.extensions),
        *(Activity(moved, "extended") for _, moved in timeline.extensions),
        *(Activity(row.opened_at, "edit", row) for row in edits),
        *(Activity(_happened_at(row), "action", row) for row in actions if _is_shown(row)),
    ]
    if experiment.retired_at:
        events.append(Activity(experiment.retired_at, "retired"))
    else:
        events += [event for event in planned if event.at > now][:1]
    return sorted(events, key=lambda event: event.at)[::-1]


def measured_shares(timeline: Timeline, start: datetime) -> dict[str, float]:
    """With the arms in the file's order, which the store does not keep."""
    shares = timeline.measured.phases[start] or {}
    return {arm: shares[arm] for arm in (*timeline.planned_at(start), *shares) if arm in shares}


def _measured(timeline: Timeline) -> list[Activity]:
    steps = {at for at, _ in timeline.phases}
    return [
        *(
            Activity(at, "measured", shares=measured_shares(timeline, at))
            if shares
            else Activity(at, "as_planned", shares=timeline.planned_at(at))
            for at, shares in timeline.measured.phases.items()
            if shares or at not in steps
        ),
        *(Activity(at, "reassigned") for at in timeline.measured.reassigned_at),
    ]


def _is_shown(action: Row) -> bool:
    """A rollout's message that was sent says again what its step or its person has done."""
    is_echo = action.topic in ("step", "promoted") or (
        action.topic == "paused" and action.actor != PRODUCT
    )
    return not (action.kind == "alert" and action.state == "done" and is_echo)


def _happened_at(action: Row) -> datetime:
    """A halt that took several tries left the experiment live until the last."""
    at: datetime = (action.state == "done" and action.finished_at) or action.created_at
    return at
