"""What templates are given. All text is already escaped, so no template can forget to."""

import math
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

from guardrails import wording
from guardrails.actions.notice import Notice
from guardrails.actions.notifiers.slack.markup import code, prose, prose_lines, text
from guardrails.links import experiment_path, help_path
from guardrails.reading import TIME_FINDINGS, Finding, Reading

MOST_OWNERS = 100
_MOST_ARMS, _MOST_HALTS, _MOST_SEGMENTS, _MOST_CAUSES, _MOST_NAMES = 8, 5, 4, 4, 10
_NAME = 80
_STOPS_DECISIONS = ("counts_fell", "incomplete_rows", "no_control", "share_unknown")
#: The characters that a message's findings share, and the least and the most for one of them.
_ALL_FINDINGS, _SHORTEST_FINDING, _LONGEST_FINDING = 7000, 100, 1500


def variables(notice: Notice, mentions: list[str]) -> dict[str, Any]:
    """Every name but `_own` is promised to users' templates, in docs/reference/alerts.md."""
    first = notice.subjects[0]
    reading = first.reading.narrowed()
    one_experiment = all(subject.experiment == first.experiment for subject in notice.subjects)
    unnamed = len(notice.owners) - MOST_OWNERS
    everyone = ["<!channel>"] * notice.needs_manual_halt + mentions
    halts = sorted(notice.halts, key=lambda halt: (halt.state != "dead", halt.state == "done"))
    rates = wording.arm_rates(reading)
    return {
        "experiment": text(first.experiment, _NAME),
        "guardrail": text(first.guardrail, _NAME),
        "kind": reading.kind,
        "headline": text(wording.headline(first.guardrail, reading), 800),
        "p_value": wording.format_p(reading.log_p),
        "arms": [_arm(reading, arm) | {"rate": rates.get(arm, "")} for arm in _arms_shown(reading)],
        "best_arm": text(reading.best_arm or "", _NAME),
        "findings": _findings(reading.findings),
        "halt_state": notice.halt_state,
        "halts": [
            {
                "summary": code(halt.summary, 200),
                "state": halt.state,
                "attempts": halt.attempts,
                "error": prose(halt.error or "", 600),
            }
            for halt in halts[:_MOST_HALTS]
        ],
        "mentions": " ".join(everyone + [f"and {unnamed:,} more"] * (unnamed > 0)),
        "page_url": _page(notice.base_url, first.experiment if one_experiment else None),
        "help_url": help_url(notice),
        "actor": text(notice.actor or "", _NAME),
        "reason": text(notice.reason or "", 500),
        "total": len(notice.subjects),
        "_own": {
            **_evidence(reading),
            **_next_steps(notice),
            **_groups(notice),
            "help": help_line(notice),
            "said": prose(notice.reason or "", 2500),
            "told_elsewhere": _told_elsewhere(notice),
        },
    }


def help_url(notice: Notice) -> str:
    root = _page(notice.base_url, None)
    return root and root + help_path(_help_entry(notice))


def help_line(notice: Notice) -> str:
    if url := help_url(notice):
        return f"<{url}|What this alert means, and what to do>"
    return f"The manual's page “An alert woke me” explains this under `{_help_entry(notice)}`."


def _help_entry(notice: Notice) -> str:
    return "halt_failed" if notice.needs_manual_halt else notice.topic


def _evidence(reading: Reading) -> dict[str, Any]:
    worst = next(iter(wording.worst_first(reading)), None)
    by_harm = reading.compares_arms and not reading.custom_hypothesis
    return {
        "compares_arms": reading.compares_arms,
        "alpha": f"{reading.alpha:g}",
        "one_in": f"{math.floor(1 / reading.alpha + 1e-6):,}",
        "margin": wording.format_percent(reading.margin) if by_harm and reading.margin else "",
        "harm": reading.harm if by_harm else "any",
        "worst": text(worst or "", _NAME),
        "gap": wording.gap(reading, worst) if by_harm and worst else "",
        "more_arms": max(len(reading.expected | reading.counts) - _MOST_ARMS, 0),
        "why_no_rates": wording.why_no_rates(reading),
        "why_rates_are_low": wording.why_rates_are_low(reading),
        "window": _time(reading.window.since) if reading.window else "",
        "onset": _time(reading.onset) if reading.onset else "",
        "segments": [
            {"name": text(part.name, _NAME), "arm": _counts(worst, part.counts, part.expected)}
            for part in reading.segments[:_MOST_SEGMENTS]
            if worst
        ],
        "split": prose(split.message, 1000) if (split := reading.finding("split_changed")) else "",
        "declaration": "\n".join(
            " " * (len(line) - len(line.lstrip())) + code(line, 2500)
            for line in reading.declaration
        ),
        "split_is_unchecked": reading.compares_arms and reading.units is None,
        "has_ended": reading.finding("ended") is not None,
        "srm_failed": reading.finding("srm_failed") is not None,
    }


def _findings(findings: Sequence[Finding]) -> list[dict[str, str]]:
    """All of them. Where they are too long together, the longest are shortened."""
    limit = _LONGEST_FINDING
    while limit > _SHORTEST_FINDING and (
        sum(min(len(found.message), limit) for found in findings) > _ALL_FINDINGS
    ):
        limit -= 50
    return [
        {"code": found.code, "message": prose_lines(found.message, limit)} for found in findings
    ]


def _told_elsewhere(notice: Notice) -> list[str]:
    """The codes of findings that have a paragraph of their own in our message."""
    own = {
        "failed": ["concentrated"],
        "split_changed": ["split_changed"],
        "receded": ["evidence_receded"],
        "blind": [found.code for found in _blinding(notice.subjects[0].reading)],
    }
    return ["srm_failed", *own.get(notice.topic, ())]


def _next_steps(notice: Notice) -> dict[str, Any]:
    first = notice.subjects[0]
    # A halt or a broken split spoils every guardrail's data. Otherwise the others keep theirs.
    whole = notice.halts or not first.reading.compares_arms or first.reading.finding("srm_failed")
    names = [first.experiment] if whole else [first.experiment, first.guardrail]
    return {
        "needs_manual_halt": notice.needs_manual_halt,
        "time": _time(notice.created_at),
        "more_halts": max(len(notice.halts) - _MOST_HALTS, 0),
        "reset": _command("reset", names, '--reason "…"'),
        "recount": _command("reset", names, "--recount", '--reason "…"'),
        "first_share": wording.format_percent(notice.first_share) if notice.first_share else "",
        "retry": _command("retry", [first.experiment]),
        "resume": _command("resume", [first.experiment], '--reason "…"'),
        "approve": _command("approve", [first.experiment]),
        "was_refused": any(halt.refused for halt in notice.halts),
        "may_still_land": any(halt.may_still_land for halt in notice.halts),
    }


def _command(name: str, arguments: list[str], *options: str) -> str:
    quoted = shlex.join(arguments)
    like_option = any(argument.startswith("-") for argument in arguments)
    words = [*options, "--", quoted] if like_option else [quoted, *options]
    return code(" ".join(["guardrails", name, *words]), 500)


def _arms_shown(reading: Reading) -> list[str]:
    """The best arm if that is the news, then the worst, and control last."""
    best = [reading.best_arm] if reading.best_arm and reading.verdict != "failed" else []
    arms = dict.fromkeys([*best, *wording.worst_first(reading), *reading.expected, *reading.counts])
    control = [arm for arm in arms if arm == reading.control and reading.compares_arms]
    return [arm for arm in arms if arm not in control][: _MOST_ARMS - len(control)] + control


def _arm(reading: Reading, arm: str) -> dict[str, Any]:
    compared = reading.compares_arms and arm in reading.intervals
    return {
        **_counts(arm, reading.counts, reading.expected),
        "is_control": reading.compares_arms and arm == reading.control,
        "ratio": wording.ratio(reading, arm) if compared else "",
    }


def _counts(arm: str, counts: Mapping[str, int], expected: Mapping[str, float]) -> dict[str, str]:
    due = expected.get(arm, 0.0)
    return {
        "name": text(arm, _NAME),
        "observed": f"{counts.get(arm, 0):,}",
        "expected": f"{due:,.0f}" if due >= 10 else f"{due:.2g}",
    }


def _groups(notice: Notice) -> dict[str, Any]:
    """Guardrails by cause, as thousands that go blind together tend to share one."""
    by_cause = defaultdict(list)
    for subject in notice.subjects:
        by_cause[_cause(subject.reading) if notice.topic == "blind" else ""].append(subject)
    largest = sorted(by_cause.items(), key=lambda item: -len(item[1]))[:_MOST_CAUSES]
    groups = [
        {
            "cause": prose(cause, 900),
            "total": len(members),
            "names": [
                f"{text(s.experiment, _NAME)} / {text(s.guardrail, _NAME)}"
                for s in members[:_MOST_NAMES]
            ],
        }
        for cause, members in largest
    ]
    return {"groups": groups, "ungrouped": len(notice.subjects) - sum(len(m) for _, m in largest)}


def _cause(reading: Reading) -> str:
    if reading.outcome == "error":
        return f"The check fails: {reading.error or 'no cause was given'}"
    said = " ".join(found.message for found in _blinding(reading))
    return said[:1].upper() + said[1:] or "The query returns no rows."


def _blinding(reading: Reading) -> list[Finding]:
    """The findings that say why a guardrail whose query runs is blind."""
    if reading.outcome == "error":
        return []
    if found := next(filter(None, map(reading.finding, _STOPS_DECISIONS)), None):
        return [found]
    causes = [found for found in reading.findings if found.code in TIME_FINDINGS]
    return [*causes, *filter(None, [reading.finding("stale")])]


def _page(base_url: str | None, experiment: str | None) -> str:
    if not base_url or not base_url.startswith(("http://", "https://")):
        return ""
    fleet = quote(base_url.rstrip("/"), safe=":/%[]") + "/guardrails/"
    if experiment is None:
        return fleet
    page = fleet + experiment_path(experiment)
    return page if len(page) <= 1000 else fleet


def _time(moment: datetime) -> str:
    """Slack shows this in each reader's own zone."""
    moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    return f"<!date^{moment.timestamp():.0f}^{{date_short}} {{time}}|{moment:%Y-%m-%d %H:%M} UTC>"
