"""Counts that go down.

Halfway through a backfill, one arm's rows may be gone while the other's are not, which looks just
like harm. So a check is no evidence when counts have just fallen, nor for as long as the loss is
lopsided. An even loss, as from removing duplicates or bots, holds nothing up.

A lopsided loss that is too small to sway the whole run can still sway a window, so windows begin
after it.

New rows must not hide a loss, so where rows have times, the same stretch of time is counted again.
Late rows must not either, so each arm is judged against how much the others have grown.
"""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from itertools import zip_longest

from pydantic import BaseModel

from guardrails.reading import Finding
from guardrails.sources.request import Phases
from guardrails.sources.tally import PhaseCounts, combine, less, totals

#: After this long, a loss that holds nothing up is accepted as the truth.
_FORGET_AFTER = timedelta(hours=1)
#: So few are the odd erased user, or late rows that move a unit.
_NEGLIGIBLE = 20


class LostRows(BaseModel, frozen=True):
    #: The counts up to `until` as they once were, and what they now lack.
    whole: PhaseCounts
    until: datetime | None
    missing: PhaseCounts
    held_at: datetime

    @property
    def size(self) -> int:
        return sum(totals(self.missing).values())


def find(
    counts: PhaseCounts,
    earlier: Mapping[datetime, PhaseCounts],
    last: PhaseCounts,
    last_until: datetime | None,
    lost: LostRows | None,
    now: datetime,
) -> tuple[LostRows | None, bool]:
    """Gives the loss to remember, and whether to hold the evidence as it is."""
    recounted = earlier.get(last_until) if last_until else None
    fell = _just_fell(counts, recounted, last)
    if fell or (recounted and _sways_a_window(less(last, recounted), last)):
        whole, present = filled(last, lost), recounted or counts
        missing = less(_grown(whole, present), present)
        found = LostRows(whole=whole, until=last_until, missing=missing, held_at=now)
        return found, fell or _sways_the_run(missing, whole)
    if lost is None:
        return None, False
    recounted = earlier.get(lost.until) if lost.until else None
    present = recounted or counts
    below = less(lost.whole, present)
    missing = combine(
        max, below, combine(min, lost.missing, less(_grown(lost.whole, present), present))
    )
    if _sways_the_run(missing, lost.whole if recounted else filled(counts, lost)):
        return lost.model_copy(update={"missing": missing, "held_at": now}), True
    if not any(totals(below).values()):
        return None, False
    return lost.model_copy(update={"missing": missing}), False


def windows_from(lost: LostRows | None) -> datetime | None:
    """A window that begins before this time could fail for the lost rows alone."""
    return lost.held_at if lost and _sways_a_window(lost.missing, lost.whole) else None


def is_for_good(lost: LostRows | None, now: datetime) -> bool:
    return lost is not None and now - lost.held_at > _FORGET_AFTER


def rescaled(
    counts: PhaseCounts,
    earlier: Mapping[datetime, PhaseCounts],
    phases: Phases,
    lost: LostRows,
    *,
    phases_moved: bool,
) -> LostRows | None:
    """A loss that was seen in other rows than these, as after an edit, in the terms of these.

    No arm is taken to lack more than it seems to, nor a larger part of its rows than it did.
    """
    counts = earlier.get(lost.until, counts) if lost.until else counts
    known = [] if phases_moved else lost.whole
    proportions = [
        was if was and any(was.values()) else {arm: round(1e9 * shares[arm]) for arm in shares}
        for (_, shares), was in zip_longest(phases, known[: len(phases)])
    ]
    missing = less(_scaled(proportions, counts), counts)
    for arm in counts[0]:
        pairs = [
            (m.get(arm, 0), w.get(arm, 0)) for m, w in zip(lost.missing, lost.whole, strict=False)
        ]
        part = max((gone / whole for gone, whole in pairs if whole), default=0)
        for lacking, present in zip(missing, counts, strict=True):
            if part < 1:
                lacking[arm] = min(lacking[arm], round(present[arm] * part / (1 - part)))
    whole = combine(int.__add__, counts, missing)
    if not (_sways_the_run(missing, whole) or _sways_a_window(missing, whole)):
        return None
    return lost.model_copy(update={"whole": whole, "missing": missing})


def filled(counts: PhaseCounts, lost: LostRows | None) -> PhaseCounts:
    """The counts as they would be had nothing gone."""
    return combine(int.__add__, counts, lost.missing) if lost else counts


def finding(lost: LostRows, *, held: bool) -> Finding:
    whole, missing = totals(lost.whole), totals(lost.missing)
    fallen = sorted(filter(missing.get, missing), key=lambda arm: -missing[arm])[:5]
    message = "Counts fell: " + ", ".join(
        f"{arm!r} from {whole[arm]:,} to {max(whole[arm] - missing[arm], 0):,}" for arm in fallen
    )
    if held:
        message += (
            ". Missing rows could pass for harm, so the guardrail waits for them. Restore them, "
            "and keep every row since the experiment's start. If they are gone for good, "
            "`guardrails reset --recount` starts afresh"
        )
    return Finding(code="counts_fell", message=f"{message}.")


def _just_fell(counts: PhaseCounts, recounted: PhaseCounts | None, last: PhaseCounts) -> bool:
    now, before = totals(counts), totals(last)
    if any(now[arm] < count for arm, count in before.items()):
        return True
    # Behind new rows, the odd erased user or late row that moves a unit cannot sway the test.
    past = totals(recounted or last)
    return any(count - past[arm] > 1 + math.sqrt(count) / 2 for arm, count in before.items())


def _grown(whole: PhaseCounts, counts: PhaseCounts) -> PhaseCounts:
    """`whole`, had every arm grown as the one that grew most surely did."""
    surely = [{arm: round(n - math.sqrt(n)) for arm, n in phase.items()} for phase in counts]
    return combine(max, whole, _scaled(whole, surely))


def _scaled(proportions: PhaseCounts, counts: PhaseCounts) -> PhaseCounts:
    """The least counts in these proportions that are nowhere below `counts`."""
    scaled = []
    for was, now in zip(proportions, counts, strict=False):
        factor = max((now.get(arm, 0) / n for arm, n in was.items() if n), default=0)
        scaled.append({arm: round(was.get(arm, 0) * factor) for arm in now})
    return scaled


def _sways_the_run(missing: PhaseCounts, whole: PhaseCounts) -> bool:
    return any(
        _is_lopsided(gone, of, least=math.sqrt(sum(of.values())))
        for gone, of in _in_all_and_by_phase(missing, whole)
    )


def _sways_a_window(missing: PhaseCounts, whole: PhaseCounts) -> bool:
    return any(
        sum(gone.values()) > _NEGLIGIBLE and _is_lopsided(gone, of)
        for gone, of in _in_all_and_by_phase(missing, whole)
    )


def _in_all_and_by_phase(
    missing: PhaseCounts, whole: PhaseCounts
) -> list[tuple[Mapping[str, int], Mapping[str, int]]]:
    """A few rows of a 1% arm are nothing to the total, but much to their phase."""
    return [(totals(missing), totals(whole)), *zip(missing, whole, strict=False)]


def _is_lopsided(missing: Mapping[str, int], whole: Mapping[str, int], least: float = 0) -> bool:
    """Whether an arm lost more than its part: beyond chance, and by `least` spreads of one row."""
    all_lost, total = sum(missing.values()), sum(whole.values())
    for arm, count in whole.items() if total else ():
        share = count / total
        allowed = math.sqrt(share * (1 - share)) * max(4 * math.sqrt(all_lost), least)
        if abs(missing.get(arm, 0) - share * all_lost) > allowed + 1:
            return True
    return False
