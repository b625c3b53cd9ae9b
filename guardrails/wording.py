"""A reading in plain words, for messages, pages and the command line alike."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from itertools import combinations

from guardrails import rates
from guardrails.kinds import KINDS
from guardrails.reading import Bounds, Reading

_MOST_DECIMALS = 9
#: After a handful of events an end can run to hundreds of digits, and say nothing.
AS_GOOD_AS_OPEN = 1e4
_NO_RATES = {
    "too_many_events": "No rates are shown, as an arm has more events than assigned units. Check "
    "that the query and the assignments use the same ids.",
    "split_moved": "No rates are shown, as the split has not been steady, so each arm's total "
    "would mislead. The comparison with control allows for that, and still holds.",
}


def headline(guardrail: str, reading: Reading) -> str:
    """One clause with no full stop, as "errors are 1.6 times control, between 1.2 and 2.1"."""
    if reading.verdict != "failed":
        if reading.outcome == "error":
            return f"{guardrail} could not be checked"
        if reading.outcome == "no_data" or not any(reading.counts.values()):
            return f"there is no data for {guardrail}"
        if reading.crosses:
            return f"{guardrail} will fail if new data confirms the latest check"
    shown = reading.narrowed()
    said = _comparison(guardrail, shown) if reading.compares_arms else _split(shown)
    if reading.window:
        said = f"since {reading.window.since:%Y-%m-%d %H:%M} UTC, {said}"
    if reading.outcome != "ok":
        said += " (at the last check with data)"
    if reading.finding("srm_failed"):
        said += " (not to be trusted: traffic is not split as planned)"
    return said


def withdrawal(best_arm: str) -> str:
    """What is taken back: the best arm if one is named, and otherwise the pass."""
    return (
        f"{best_arm} is no longer shown to be the best arm"
        if best_arm
        else "the pass no longer holds"
    )


def format_p(log_p: float) -> str:
    """Three significant digits, from the logarithm so that it holds below 1e-308 too."""
    if log_p >= math.log(1e-4):
        return f"{math.exp(min(log_p, 0.0)):.3g}"
    if not math.isfinite(log_p):
        return "0" if log_p < 0 else "unknown"
    exponent, fraction = divmod(log_p / math.log(10), 1)
    mantissa = f"{10**fraction:.3g}"
    if mantissa == "10":
        mantissa, exponent = "1", exponent + 1
    return f"{mantissa}e{exponent:.0f}"


def format_percent(share: float) -> str:
    return f"{share * 100:.6g}%"


def format_duration(length: timedelta) -> str:
    """As a file would say it, in the largest unit that fits whole."""
    seconds = length.total_seconds()
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "m")):
        if seconds and not seconds % size:
            return f"{seconds // size:.0f}{unit}"
    return f"{seconds:g}s"


def arm_name(arm: str) -> str:
    """Quoted if it could be taken for a figure, as in "'0' 285, '1' 35"."""
    return f"'{arm}'" if arm.lstrip("+-.")[:1].isdigit() else arm


def counts_by_arm(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{arm_name(arm)} {count:,}" for arm, count in counts.items())


def worst_first(reading: Reading) -> list[str]:
    """The arms by how bad each looks. A comparison's control and contrasts are left out."""
    if not reading.compares_arms:
        return sorted(reading.expected, key=lambda arm: _misfit(reading, arm), reverse=True)
    arms = [name for name in reading.intervals if not is_contrast(reading, name)]
    return sorted(arms, key=lambda arm: _harm(reading, arm), reverse=True)


def is_contrast(reading: Reading, name: str) -> bool:
    return name in reading.intervals and bool(reading.counts) and name not in reading.counts


def harm_limits(reading: Reading) -> Sequence[float]:
    """The ratios to control at which harm begins."""
    up, down = 1 + reading.margin, 1 - reading.margin
    return {"increase": (up,), "decrease": (down,)}.get(reading.harm or "any", (up, down))


def ends(bounds: Bounds) -> tuple[float, float]:
    return bounds.lower or 0.0, math.inf if bounds.upper is None else bounds.upper


def ratio(reading: Reading, name: str) -> str:
    """An arm against control, as "1.6 times control, between 1.2 and 2.1"."""
    bounds = reading.intervals[name]
    (lower, upper), estimate = ends(bounds), bounds.estimate
    # An end is the tightest of all checks so far. One that the estimate has passed is out of date.
    trend = ""
    if estimate is not None and estimate > upper:
        trend, upper = " and rising", math.inf
    elif estimate is not None and estimate < lower:
        trend, lower = " and falling", 0.0
    lower = 0.0 if lower * AS_GOOD_AS_OPEN < min(upper, 1) else lower
    upper = math.inf if upper > AS_GOOD_AS_OPEN * max(lower, 1) else upper
    present = [x for x in (lower, estimate, upper) if x is not None and 0 < x < math.inf]
    sides = [(end, mark) for end in (lower, upper) for mark in (1.0, *harm_limits(reading))]
    shown = dict(zip(present, _numbers(present, sides), strict=True))
    if lower in shown and upper in shown:
        span = f"between {shown[lower]} and {shown[upper]}"
    elif lower in shown:
        span = f"at least {shown[lower]}"
    elif upper in shown:
        span = f"at most {shown[upper]}"
    elif trend and estimate in shown:
        return f"{shown[estimate]} times control{trend}"
    else:
        return "too few to compare with control"
    if estimate is not None and estimate in shown:
        return f"{shown[estimate]} times control{trend}, {span}"
    return f"{span} times control"


def gap(reading: Reading, arm: str) -> str:
    """The same as "60% above control". Empty where the ratio is unknown, or says it better."""
    estimate = reading.intervals[arm].estimate
    if not estimate or estimate == 1 or estimate >= 2:
        return ""
    percent = float(f"{100 * abs(estimate - 1):.2g}")
    return f"{percent:g}% {'above' if estimate > 1 else 'below'} control"


def percentages(reading: Reading) -> dict[str, str]:
    """Each arm's rate, as "4.0%". Empty where rates are unknown, or would mislead."""
    exact = {arm: 100 * rate for arm, rate in rates.by_arm(reading).items()}
    compared = [arm for arm in (*worst_first(reading)[:1], reading.control) if arm in exact]
    for extra in range(3):
        shown = {arm: _percentage(value, extra) for arm, value in exact.items()}
        if len({shown[arm] for arm in compared}) == len({exact[arm] for arm in compared}):
            break
    return shown


def arm_rates(reading: Reading) -> dict[str, str]:
    """Each arm's rate, as "4.0% of 10,000 units"."""
    units = reading.units or {}
    return {
        arm: f"{shown} of {units[arm]:,} {'unit' if units[arm] == 1 else 'units'}"
        for arm, shown in percentages(reading).items()
    }


def why_rates_are_low(reading: Reading) -> str:
    """Whole sentences. Empty unless a window's events are shown against all units."""
    if not (reading.window and arm_rates(reading)) or KINDS[reading.kind].events_lag_assignment:
        return ""
    return (
        "Go by the ratio. The percentages are of all units ever assigned, so among those that "
        "were active in that time they may be many times higher."
    )


def why_no_rates(reading: Reading) -> str:
    """Whole sentences. Empty unless the units are known and the rates are withheld."""
    return _NO_RATES.get(rates.why_withheld(reading) or "", "")


def _percentage(value: float, extra: int) -> str:
    """Two significant digits or more. Only none is 0%, and only all is 100%."""
    if value in (0, 100):
        return f"{value:.0f}%"
    decimals = max(1, 1 - math.floor(math.log10(value))) + extra
    while round(value, decimals) == 100:
        decimals += 1
    return f"{value:.{decimals}f}%"


def _rate_against_control(reading: Reading, arm: str) -> str:
    said = arm_rates(reading)
    if arm not in said or reading.control not in said:
        return ""
    return f" ({said[arm]} against {said[reading.control].rpartition(' ')[0]})"


def _split(reading: Reading) -> str:
    if reading.verdict != "failed":
        return "traffic shows no departure from the planned split"
    said = "traffic is not split as planned"
    total = sum(reading.counts.get(arm, 0) for arm in reading.expected)
    planned = sum(reading.expected.values())
    if not (total and planned):
        return said
    arm = worst_first(reading)[0]
    shares = [100 * reading.counts.get(arm, 0) / total, 100 * reading.expected[arm] / planned]
    if math.isclose(*shares):
        return f"{said}, though the totals now match the plan"
    shown = _numbers(shares, [(share, 100.0) for share in shares])
    got, due = (x.rstrip("0").rstrip(".") if "." in x else x for x in shown)
    if reading.finding("evidence_receded"):
        said = "the split failed earlier, but would not fail now"
    return f"{said}: {arm} got {got}% instead of {due}%"


def _comparison(guardrail: str, reading: Reading) -> str:
    name = guardrail.lower()
    verb = "are" if name.endswith("s") and not name.endswith(("ss", "us", "is")) else "is"
    lead = _lead(reading)
    if not (arms := worst_first(reading)):
        return f"{guardrail}: {lead or 'the arms differ by more than chance explains'}"
    worst, many = arms[0], len(arms) > 1
    subject = f"{guardrail} in {worst}" if many else guardrail
    said = f"{subject} {verb} {ratio(reading, worst)}{_rate_against_control(reading, worst)}"
    if lead:
        return f"{lead}: {said}"
    harmed = sum(_harm(reading, arm)[0] > 0 for arm in arms)
    if harmed > 1:
        return f"{said}; {harmed - 1} more {'arm is' if harmed == 2 else 'arms are'} past the limit"
    if not harmed and reading.finding("evidence_receded"):
        return f"failed earlier, but now {said}"
    if many and not harmed:
        return f"{said}; the arms fail together, though no single one is surely past the limit"
    return said


def _lead(reading: Reading) -> str | None:
    """The verdict, wherever the ratio alone would not tell it."""
    if reading.custom_hypothesis:
        rejected = reading.verdict == "failed"
        return "the hypothesis is rejected" if rejected else "the hypothesis stands so far"
    if reading.verdict == "passed":
        margin = format_percent(reading.margin)
        return f"within the {margin} margin" if reading.margin else "no worse than control"
    if reading.verdict == "watching":
        return f"no {'difference' if reading.harm == 'any' else 'harm'} confirmed so far"
    return None


def _misfit(reading: Reading, arm: str) -> float:
    """Pearson's residual. With two equal arms, the one that lost traffic is the clue."""
    expected = reading.expected[arm]
    gap = reading.counts.get(arm, 0) - expected
    return abs(gap) / math.sqrt(expected) * (1 + 1e-6 * (gap < 0)) if expected else 0.0


def _harm(reading: Reading, name: str) -> tuple[float, float]:
    """How far past the margin the ratio surely is, and then how far it seems to be."""
    bounds = reading.intervals[name]
    lower, upper = map(_log, ends(bounds))
    if reading.verdict == "passed":
        lower, upper = upper, lower  # the arm that came nearest to not passing
    estimate = _log(1.0 if bounds.estimate is None else bounds.estimate)
    up = (lower - _log(1 + reading.margin), estimate)
    down = (_log(1 - reading.margin) - upper if reading.margin < 1 else -math.inf, -estimate)
    return {"increase": up, "decrease": down}.get(reading.harm or "any", max(up, down))


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


def _numbers(values: Sequence[float], sides: Iterable[tuple[float, float]]) -> list[str]:
    """The fewest decimals that keep the values in order, and each on its side of its marks."""
    pairs = [(a, b) for a, b in (*combinations(values, 2), *sides) if not math.isclose(a, b)]
    usual = 2 if any(0 < x < 1 for x in values) else 1
    for least in range(_MOST_DECIMALS + 1):
        shown = {x: f"{x:,.{max(least, _decimals(x, usual))}f}" for x in values}
        read = {x: float(text.replace(",", "")) for x, text in shown.items()}
        if all((read.get(a, a) - read.get(b, b)) * (a - b) > 0 for a, b in pairs):
            break
    return [shown[x] for x in values]


def _decimals(x: float, usual: int) -> int:
    if x >= 10 or x == 0:
        return 1 if x < 100 else 0
    return max(usual, 1 - math.floor(math.log10(x)))
