"""The query contract: the counts that a source gives back for a request.

Every source follows these rules:

- A row counts when `since <= at < until`, and neither `at` nor `assigned_at` is in a gap.
- Its phase is the last to begin at or before `assigned_at`, or else `at`; at least the first.
  On a ramp, a row with neither is left out.
- Arms are compared as text. Rows of undeclared or NULL arms are strays, kept apart, so that they
  never use up a unit's first event.
- With `unit`, only a unit's first row counts. A tie between arms goes to the earlier `assigned_at`,
  and then to the arm with the least `-ln(u) / share`, with u in (0, 1) from the MD5 of unit and
  arm: a draw by the planned shares.
- A placeholder, such as `undefined`, is a NULL unit.

A request's assignments are counted by the same rules, and may be joined to the events:

- A unit's first assignment decides its arm and its phase, and its events count from then on.
  At each time in `reassigned_at` that assignment ends, and the unit waits for its next. It has one
  first event.
- With `within`, an event counts only that long after the first assignment, and only once that time
  is over.
- An event with a NULL unit or time has no arm to be given, and is reported as such.
- An event that has an arm of its own keeps it if its unit has no assignment yet. It is left out if
  its unit has only assignments that do not count, such as those from before the start.

A request's windows are counted in the same pass:

- A window holds each unit's first row at or after its start. If that has two arms, neither counts.
- A window by assignment holds the counted rows that were assigned at or after its start.
- A unit has moved if that first row has another arm than its row before, in the same phase.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import accumulate, pairwise, zip_longest
from typing import Any, NamedTuple

from guardrails import limits
from guardrails.errors import SourceError
from guardrails.sources.request import Request
from guardrails.sources.time_profile import TimeProfile
from guardrails.sources.windows import WindowCounts

#: One mapping of arm to count for each phase that has begun.
PhaseCounts = list[dict[str, int]]

COLUMNS = ("arm", "at", "unit", "n", "assigned_at", "segment")
#: What programs log where they have no id. Compared in lower case, without spaces around.
PLACEHOLDER_UNITS = (
    *("", "undefined", "null", "none", "nil", "nan", "n/a", "na", "unknown", "anonymous", "-"),
    *("(not set)", "[object object]", "00000000-0000-0000-0000-000000000000"),
)
#: A `Match` is of this many of the first events, and as many of the last.
SAMPLE_ROWS = 1000
#: It says nothing of fewer units than this.
FEWEST_TO_JUDGE = 20
#: With fewer units in several arms than this, nobody asks where they moved.
FEWEST_MOVERS = 10
_SPELLINGS = {"true": ("true", "on", "yes", "t", "1"), "false": ("false", "off", "no", "f", "0")}


class Stretch(NamedTuple):
    """The counts from one of a request's `stretches` to the next, and when the first row came."""

    start: datetime
    first_at: datetime
    counts: dict[str, int]


class Move(NamedTuple):
    """Units that changed arm within one stretch, the first of them `at` this time.

    Where the arms are the same, they are units that were last seen again in their one arm.
    """

    at: datetime
    from_arm: str
    to_arm: str
    units: int


class Match(NamedTuple):
    """How the units of a sample of events stand to the assignments."""

    assigned: int
    #: Of those, the ones with an event in another arm than they were assigned.
    in_other_arm: int
    #: Their assignments do not count.
    left_out: int
    unknown: int
    #: The units with events up to the newest assignment, and how many of those are unknown.
    before: int
    unknown_before: int
    #: The same after it.
    after: int
    unknown_after: int

    @property
    def never_matches(self) -> bool:
        return self.unknown >= FEWEST_TO_JUDGE and not self.assigned + self.left_out

    def is_close(self, is_ramp: bool) -> bool:
        """Whether the assignments can speak for these events, though those have their own arm.

        Not if a declared step has moved units without their assignments showing it. Assignments
        that have stopped arriving still do, so that a decision waits for them.
        """
        unknown = self.unknown_before if self.before >= FEWEST_TO_JUDGE else self.unknown
        has_moved = is_ramp and self.in_other_arm > 0.05 * self.assigned
        return self.assigned > max(unknown, self.left_out / 4) and not has_moved


@dataclass(frozen=True)
class Tally:
    counts: PhaseCounts
    #: Which of COLUMNS the rows have.
    columns: frozenset[str] = frozenset({"arm"})
    #: Counts of undeclared arms, by name.
    strays: Mapping[str, int] = field(default_factory=dict)
    null_arms: int = 0
    #: Events left out for a NULL `unit`, and for a NULL time.
    null_units: int = 0
    null_times: int = 0
    #: The same together, by declared arm.
    incomplete: Mapping[str, int] = field(default_factory=dict)
    #: Units seen in more than one declared arm.
    many_arms: int = 0
    #: The newest `at` within the scope, repeats of a unit included.
    latest: datetime | None = None
    #: The same of the rows that have a declared arm and a unit, where a source knows that.
    latest_usable: datetime | None = field(default=None, compare=False)
    #: The rows outside the scope, if a full count has looked at them.
    times: TimeProfile | None = None
    #: Counts by `segment`. Only needed from the read that confirms a failure.
    segments: Mapping[str, PhaseCounts] = field(default_factory=dict)
    #: The counts up to and including earlier times, where the caller asked for them.
    earlier: Mapping[datetime, PhaseCounts] = field(default_factory=dict)
    #: Whether all rows were read, and not only those since the request's position.
    is_full: bool = True
    #: For the next request, if reading only new rows would pay.
    position: dict[str, Any] | None = None
    #: If older rows were not read again, when the stalest of their slices was confirmed.
    confirmed_at: datetime | None = None
    #: So many rows have come since the last full count that the next should not wait.
    has_filled_a_slice: bool = False
    seconds: float = field(default=0.0, compare=False)

    #: The tally of the request's assignments, or why there is none.
    assigned: "Tally | None" = None
    assignments_error: str | None = None
    #: Whether the events got their arm and phase from the assignments, and whether they had to.
    is_joined: bool = False
    needs_join: bool = False
    #: False if the rows' times cannot tell the measured phases apart.
    is_placed: bool = True
    #: Only where the request has `stretches`. Joined events go by their assignment's time.
    stretches: Sequence[Stretch] = ()
    match: Match | None = None
    moves: Sequence[Move] = ()
    #: Of the units, the part whose moves those are.
    part_followed: float = 1
    windows: WindowCounts | None = None

    @property
    def last_seen_at(self) -> datetime | None:
        """When a unit of some arm last had a row, be that its first or not."""
        has_others = self.strays or self.null_arms or self.null_units
        return self.latest_usable or (None if has_others else self.latest)


class VisitPattern(NamedTuple):
    """Units whose events are spread over the checks in the very same way, for `calibrate`."""

    units: int
    #: The phase of their first event.
    phase: int
    #: The ticks at which each has new events, in microseconds, and how many at each.
    ticks: list[int]
    events: list[int]

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[Any]], most: int) -> "list[VisitPattern] | None":
        """Those of `traffic.sql`."""
        return None if rows and rows[0][0] > most else [cls(*row[1:]) for row in rows]


def totals(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    found: dict[str, int] = {}
    for phase in counts:
        for arm, count in phase.items():
            found[arm] = found.get(arm, 0) + count
    return found


def combine(how: Callable[[int, int], int], first: PhaseCounts, second: PhaseCounts) -> PhaseCounts:
    pairs = zip_longest(first, second, fillvalue=dict[str, int]())
    return [{arm: how(a.get(arm, 0), b.get(arm, 0)) for arm in a | b} for a, b in pairs]


def less(counts: PhaseCounts, others: PhaseCounts) -> PhaseCounts:
    """Never below zero."""
    return combine(lambda count, other: max(count - other, 0), counts, others)


def regrouped(counts: PhaseCounts, like: PhaseCounts) -> PhaseCounts:
    """Each arm's total, spread over the phases as `like` spreads that arm."""
    total, found = totals(counts), [dict(phase) for phase in like]
    for arm in like[0]:
        sizes = [phase[arm] for phase in like]
        sizes[-1] += not any(sizes)
        ends = [total.get(arm, 0) * size // sum(sizes) for size in accumulate(sizes, initial=0)]
        for phase, (start, end) in zip(found, pairwise(ends), strict=True):
            phase[arm] = end - start
    return found


def boolean_arms(arms: Sequence[str]) -> dict[str, str]:
    """The declared arms that a boolean column's `true` and `false` stand for."""
    by_spelling = {arm.lower(): arm for arm in arms}
    return {
        value: next((by_spelling[s] for s in spellings if s in by_spelling), value)
        for value, spellings in _SPELLINGS.items()
    }


def check_columns(columns: Sequence[str], *, ramp: bool, needs_arm: bool = True) -> None:
    """Refuse columns that break the contract. `columns` are all the names, in lower case."""
    if needs_arm and "arm" not in columns:
        raise SourceError(
            f"there is no column `arm`, only {', '.join(columns) or 'none'}; "
            "name the one that holds the variant `arm`, or give the experiment `assignments`"
        )
    for name in COLUMNS:
        if columns.count(name) > 1:
            raise SourceError(f"there are {columns.count(name)} columns named `{name}`; keep one")
    if "n" in columns and "unit" in columns:
        raise SourceError("`n` and `unit` cannot go together, as a unit counts once; drop one")
    if ramp and "at" not in columns and "assigned_at" not in columns:
        raise SourceError("a ramp needs the column `at`, to tell each row's phase; add it")


def must_join(
    request: Request,
    events: Collection[str],
    assignments: Collection[str],
    *,
    is_coarser: bool = False,
) -> bool:
    """Given the columns of each. Raises if the events need a join that cannot be made."""
    why = "has no `arm`" if "arm" not in events else None
    if not why and request.assignments and request.assignments.within:
        why = "has `within`"
    for whose, columns in (("it", events), ("the assignments", assignments)):
        if why and (lacking := [name for name in ("at", "unit") if name not in columns]):
            raise SourceError(
                f"the query {why}, so it is joined to the assignments; "
                f"for that, add the column `{lacking[0]}` to {whose}"
            )
    if why and is_coarser:
        raise SourceError(
            "`at` is a date, so an event cannot be told from one before its unit's assignment on "
            "that day; select a timestamp, or the assignments' `at` as a date too"
        )
    return why is not None


def check_variety(arms: int, segments: int) -> None:
    """Refuse a column with so many values that it is probably the wrong one."""
    for name, found, most in (
        ("arm", arms, limits.ARM_VALUES),
        ("segment", segments, limits.SEGMENT_VALUES),
    ):
        if found > most:
            raise SourceError(
                f"`{name}` has over {most:,} distinct values, which is the limit; "
                "check that it is the right column, or group its rare values"
            )
