"""Every experiment, the most urgent first, a page at a time."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from guardrails import slack_ids
from guardrails.rules import rollout_report
from guardrails.store import Row, Store, Transaction, experiments, outbox, pages, slack_names
from guardrails.store.outbox import ActionFilter
from guardrails.web.views import condition
from guardrails.web.views.condition import BLIND, HALTS, URGENCY, Condition, GuardrailView

PAGE_SIZE = 50

#: Whether the viewer may see an experiment that these origins check.
Visible = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class FleetRow:
    name: str
    owners: list[str]
    channel: str | None
    condition: Condition
    #: One experiment can be in several, as when one guardrail has failed and another is blind.
    groups: frozenset[str]
    undelivered: int
    guardrails: list[GuardrailView] = field(default_factory=list)
    #: Of a rollout that is running or paused.
    share: float | None = None


@dataclass(frozen=True)
class Fleet:
    now: datetime
    #: How many experiments the viewer may see, and of those that match the search, each group's.
    total: int
    sizes: Counter[str]
    #: How many match both the search and the group.
    matching: int
    page: int
    pages: int
    rows: list[FleetRow]


def fleet(
    store: Store, visible: Visible, *, search: str = "", group: str = "all", page: int = 1
) -> Fleet:
    """Every word of `search` must be in a name, an owner or the channel."""
    words = search.casefold().split()
    with pages.snapshot(store) as transaction:
        now = experiments.now(transaction)
        undelivered = outbox.undelivered(transaction, ActionFilter())
        stuck = Counter(a.experiment for a in undelivered if condition.is_stuck(a, now))
        guardrails = _by_experiment(pages.guardrails(transaction))
        known = [row for row in pages.experiments(transaction) if visible(row.origins)]
        names = slack_names.known(transaction)
        found = [
            _fleet_row(row, guardrails[row.name], stuck[row.name], names, now)
            for row in known
            if _matches(row, guardrails[row.name], names, words)
        ]
        matching = [row for row in found if group in row.groups]
        matching.sort(key=lambda row: (URGENCY[row.condition], row.name.casefold(), row.name))
        last = max(-(-len(matching) // PAGE_SIZE), 1)
        page = min(max(page, 1), last)
        shown = matching[(page - 1) * PAGE_SIZE : page * PAGE_SIZE]
        whole = _by_experiment(pages.guardrails(transaction, [row.name for row in shown]))
        shares = _shares(transaction, {row.name for row in shown}, now)
    return Fleet(
        now=now,
        total=len(known),
        sizes=Counter(name for row in found for name in row.groups),
        matching=len(matching),
        page=page,
        pages=last,
        rows=[
            replace(
                row,
                guardrails=condition.guardrail_views(whole[row.name], now),
                share=shares.get(row.name),
            )
            for row in shown
        ],
    )


def visible_names(store: Store, visible: Visible) -> set[str]:
    with store.transaction() as transaction:
        return {row.name for row in pages.experiments(transaction) if visible(row.origins)}


def _shares(transaction: Transaction, names: set[str], now: datetime) -> dict[str, float]:
    rollouts = names.intersection(experiments.with_rollout(transaction, None))
    states, _ = experiments.load_several(transaction, rollouts)
    reports = filter(None, (rollout_report.report(state, now) for state in states.values()))
    return {its.experiment: its.share for its in reports if its.stage in ("running", "paused")}


def _by_experiment(rows: Iterable[Row]) -> dict[str, list[Row]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.experiment].append(row)
    return grouped


def _matches(
    experiment: Row, guardrails: list[Row], names: dict[str, str], words: list[str]
) -> bool:
    if not words:
        return True
    given = [experiment.channel or "", *experiment.owners]
    named = [names.get(each.removeprefix("@"), "") for each in given]
    parts = [experiment.name, *given, *named, *(row.guardrail for row in guardrails)]
    text = " ".join(parts).casefold()
    return all(word in text for word in words)


def _fleet_row(
    experiment: Row, guardrails: list[Row], stuck: int, names: dict[str, str], now: datetime
) -> FleetRow:
    overall = condition.of_experiment(guardrails, now, undelivered=bool(stuck))
    belongs = {
        "all": True,
        "failed": overall in ("failed", *HALTS),
        "blind": any(condition.of_guardrail(row, now) in BLIND for row in guardrails),
        "undelivered": bool(stuck),
        "healthy": overall in ("watching", "waiting", "passed", "paused"),
        "finished": overall in ("promoted", "ended", "retired"),
    }
    groups = frozenset(name for name, it_does in belongs.items() if it_does)
    owners = [slack_ids.shown(owner, names) for owner in experiment.owners]
    channel = experiment.channel and slack_ids.shown(experiment.channel, names)
    return FleetRow(experiment.name, owners, channel, overall, groups, stuck)
