"""One step of a guardrail's test, from inputs that the history keeps for `verify`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from guardrails import Interval, Result
from guardrails.reading import Bounds, Finding, Reading
from guardrails.rules import pass_support, second_test, split, window_test
from guardrails.rules.pass_support import Doubt
from guardrails.rules.scope import Check
from guardrails.rules.second_test import SecondTest
from guardrails.rules.settings import Settings, build_test, confirm_seconds
from guardrails.rules.window_test import Tested
from guardrails.rules.windows import CountedWindows
from guardrails.sources.tally import PhaseCounts, Tally, combine, regrouped
from guardrails.stats import memory
from guardrails.stats.confirmation import Period
from guardrails.stats.sequential import check_discounted
from guardrails.stats.windows import WHOLE_RUN

_INCOMPLETE = Finding(
    "incomplete_rows",
    "Some rows have no unit or no time, and may be mostly one arm's. The guardrail would fail "
    "without those rows but not with them, so it waits. Fill in those columns, or filter them out.",
)

#: `counts`, their label `at` and the `previous` result. Where they apply: the measured `shares`,
#: the `discount` on the evidence, whether to look at the same counts `again`, the results that are
#: `withheld`, the time `now` if `confirm` is a duration, and the `window` that fails.
Inputs = dict[str, Any]


@dataclass(frozen=True)
class Weighed:
    result: Result | None
    #: None when the check is not evidence, and `result` is the one before.
    inputs: Inputs | None
    #: The part of the discount that is due to the assignments.
    discount: float
    window: Tested = field(default_factory=Tested)
    findings: tuple[Finding, ...] = ()
    #: Rows that lack a unit or a time keep it from failing.
    waits: bool = False

    def reading(self, settings: Settings, before: Reading) -> Reading:
        if self.result is None or (before.window and not self.inputs):
            return before
        inputs = self.inputs or {"withheld": _beyond(self.result, before)}
        return _with_result(settings, before, self.result, inputs)


def weigh(
    check: Check,
    tally: Tally,
    counts: PhaseCounts,
    previous: Result | None,
    more: Sequence[Tally],
    windows_from: datetime | None,
) -> Weighed:
    """The evidence is the lesser of the test's own and any second test's, or else a window's."""
    settings, scope, before = check.settings, check.request.scope, check.start.reading
    shares = [dict(its) for _, its in scope.phases]
    with_rows = by_units = SecondTest()
    if before.compares_arms:
        with_rows = second_test.with_incomplete_rows(settings, before.control, scope, counts, tally)
    if check.request.stretches and split.units(tally):
        of_units = check.request.of_assignments().scope
        by_units = second_test.against_units(
            settings, before, check.timeline, of_units, counts, tally
        )
    windows = CountedWindows(check.request, tally, before) if tally.windows else None
    suspect = windows.suspect(windows_from) if windows and tally.is_placed else None
    test = build_test(settings, shares)
    own = test.check(counts).log_e if with_rows.results or by_units.results or suspect else 0.0

    # Between full counts, the test against the units is taken to trail by as much as it last did.
    by_split = kept = split.kept_discount(check)
    if check.request.stretches:
        by_split = max(own - max(by_units.log_e, 0), 0)
    discount, for_windows = max(by_split, own - max(with_rows.log_e, 0)), _given_up(check, tally)
    window = Tested(check.start.memory.window)
    if windows and suspect:
        window = window_test.test(check, windows, suspect, own - discount - for_windows, more)
    if window.control_lacks and before.control:
        lacking = regrouped([{before.control: window.control_lacks}], counts)
        filled = test.check(combine(int.__add__, counts, lacking)).log_e
        discount = max(discount, own - max(filled, 0))

    optional = {
        "shares": shares != [phase["weights"] for phase in settings["allocation"]] and shares,
        "discount": discount + for_windows,
        "again": by_split < kept or _is_news_for_a_window(check, tally, window),
        "now": confirm_seconds(settings) and check.now.isoformat(),
        "window": window.inputs,
    }
    inputs: Inputs = {
        "counts": counts,
        "at": tally.latest and tally.latest.isoformat(),
        "previous": previous and memory.dump(previous),
        **{key: value for key, value in optional.items() if value},
    }
    result = _step(settings, before, inputs, previous)

    # A result that the units have borne out once stands for as long as the test's own does.
    withheld = {name for other in with_rows.results for name in _beyond(result, other)}
    for other in by_units.results:
        withheld |= _beyond(result, other) & _beyond(result, before)
    doubt = pass_support.doubt(windows, result) if windows and before.compares_arms else Doubt()
    if withheld := withheld | doubt.withheld:
        inputs["withheld"] = sorted(withheld)
    threshold = for_windows - math.log(before.alpha)
    waits = result.verdict != "failed" and own - by_split >= threshold > with_rows.log_e
    findings = (*[_INCOMPLETE] * waits, *window.findings, *doubt.findings)
    return Weighed(result, inputs, by_split, window, findings, waits)


def _given_up(check: Check, tally: Tally) -> float:
    """The log of what the whole run leaves to its windows. Rows without times can have none."""
    has_windows = check.settings.get("windows") and "at" in tally.columns
    return -math.log(WHOLE_RUN) if has_windows and check.start.reading.compares_arms else 0.0


def _is_news_for_a_window(check: Check, tally: Tally, window: Tested) -> bool:
    """Units that are seen again change no count of the whole run, but `confirm` needs the check."""
    before = check.start.reading
    if before.verdict == "failed":
        return False
    if before.window:
        return tally.latest != check.start.memory.latest
    return window.inputs is not None


def _beyond(result: Result, other: Result | Reading) -> set[str]:
    """Which of a pass and a best arm the result has, and the other lacks."""
    has = {
        "passed": result.verdict == "passed" != other.verdict,
        "best_arm": result.best_arm not in (None, other.best_arm),
    }
    return {name for name in has if has[name]}


def _step(settings: Settings, reading: Reading, inputs: Inputs, previous: Result | None) -> Result:
    period, windows = None, {}
    if seconds := confirm_seconds(settings):
        period = Period(seconds, datetime.fromisoformat(inputs["now"]).timestamp())
    if window := inputs.get("window"):
        windows[f"window of {window['arm']}"], _ = window_test.repeat(settings, reading, window)
    return check_discounted(
        build_test(settings, inputs.get("shares")),
        inputs["counts"],
        previous,
        inputs["at"],
        inputs.get("discount", 0.0),
        again=inputs.get("again", False),
        period=period,
        windows=windows,
    )


def repeat(settings: Settings, reading: Reading, inputs: Inputs) -> Reading:
    previous = memory.load(inputs["previous"]) if inputs["previous"] else None
    return _with_result(settings, reading, _step(settings, reading, inputs, previous), inputs)


def _with_result(settings: Settings, reading: Reading, result: Result, inputs: Inputs) -> Reading:
    withheld, onset = inputs.get("withheld", ()), result.onset and result.onset.at
    intervals, window = result.intervals, None
    if "window" in inputs:
        intervals = window_test.repeat(settings, reading, inputs["window"])[1].intervals
        window = window_test.described(inputs["window"])
    is_withheld = result.verdict == "passed" and "passed" in withheld
    return reading.model_copy(
        update={
            "verdict": "watching" if is_withheld else result.verdict,
            "log_p": result.log_p,
            "log_e": result.log_e,
            "counts": dict(result.counts),
            "intervals": {name: _bounds(interval) for name, interval in intervals.items()},
            "best_arm": None if "best_arm" in withheld else result.best_arm,
            "onset": window.since if window else datetime.fromisoformat(onset) if onset else None,
            "window": window,
        }
    )


def _bounds(interval: Interval) -> Bounds:
    lower, estimate, upper = (
        None if value is None or math.isinf(value) else value
        for value in (interval.lower, interval.estimate, interval.upper)
    )
    return Bounds(lower=lower, estimate=estimate, upper=upper)
