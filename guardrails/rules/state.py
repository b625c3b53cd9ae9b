"""What is kept of an experiment between checks, and the changes that the rules make to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Self

from pydantic import BaseModel

from guardrails.reading import Finding, Reading
from guardrails.rules.blindness import Health
from guardrails.rules.freshness import Arrivals
from guardrails.rules.lost_rows import LostRows
from guardrails.rules.quiet_arms import QuietArm
from guardrails.rules.results import Announced
from guardrails.rules.rollout_state import RolloutPlan, RolloutState
from guardrails.rules.settings import Settings
from guardrails.rules.timeline import Since, Timeline
from guardrails.sources.tally import PhaseCounts


class Lag(BaseModel, frozen=True):
    """The newest row was whole hours old when it arrived. See `time_column`."""

    hours: int
    #: Its time, in seconds since 1970.
    newest: float
    #: How many checks in a row have seen such rows arrive in step with the clock.
    arrivals: int


class SplitCheck(BaseModel, frozen=True):
    """What a comparison found when it last held its counts against the assignments."""

    at: datetime
    #: The file's digest at the time.
    version: str
    is_joined: bool = False
    needs_join: bool = False
    #: The assigned units, and how many had been seen in several arms.
    units: PhaseCounts = []
    many_arms: int = 0
    #: By how much the second test's log evidence fell short of the first's.
    discount: float = 0.0
    #: The newest assignment, if later ones seem to be missing.
    stalled_since: datetime | None = None
    findings: tuple[Finding, ...] = ()


class Shortfall(BaseModel, frozen=True):
    """By how much a suspect window's evidence fell when it was counted by itself, and why."""

    log_e: float
    until: datetime
    findings: tuple[Finding, ...] = ()


class Memory(BaseModel, frozen=True):
    """What one check of a guardrail hands to the next."""

    #: The digest of the file at the last check that counted.
    version: str | None = None
    #: The test's last result, as `stats.memory` writes it. It lasts for one run.
    evidence: dict[str, Any] | None = None
    #: The window that failed, as `window_test` writes it.
    window: dict[str, Any] | None = None
    shortfall: Shortfall | None = None
    lag: Lag | None = None

    #: What is known of the rows, which outlives a run and a name. See `carry_over`.
    counted_until: datetime | None = None
    #: The last counts, which run up to and include `latest`.
    counts: PhaseCounts = []
    latest: datetime | None = None
    last_seen_at: datetime | None = None
    quiet_arms: dict[str, QuietArm] = {}
    arrivals: Arrivals | None = None
    lost: LostRows | None = None
    #: A small, lopsided loss before this time has been accepted, so no window may begin earlier.
    lost_before: datetime | None = None
    #: Rows without a time are totals, so a run that counts from a reset subtracts these.
    baseline: PhaseCounts | None = None
    #: The guardrail has just joined the file, so others may know more of its rows.
    has_joined: bool = False
    #: What another guardrail lost meanwhile. Its query may well read the same table.
    lost_elsewhere: LostRows | None = None
    #: An edit has just changed which rows count, so lower counts are no loss.
    may_fall: bool = False
    #: An edit has just moved the phases, so only each arm's total is comparable.
    phases_moved: bool = False

    split: SplitCheck | None = None
    assignment_arrivals: Arrivals | None = None
    #: The measured changes of the split under which the counts were made.
    measured_times: list[datetime] = []

    #: Of the rows, and all else that this check depended on, just before it. See `idle`.
    digest: str | None = None
    #: How far the source has read, in its own terms.
    position: dict[str, Any] | None = None
    assignments_position: dict[str, Any] | None = None
    recounted_at: datetime | None = None
    #: How long the last full count took, and the last count of new rows.
    recount_seconds: float = 0.0
    resume_seconds: float = 0.0


@dataclass(frozen=True)
class Run:
    number: int
    opened_at: datetime
    reason: str
    since: Since
    #: How many events the timeline had, so that `verify` can work out `since` again.
    events: int | None
    actor: str | None = None


@dataclass(frozen=True)
class GuardrailState:
    run: Run
    reading: Reading
    memory: Memory = field(default_factory=Memory)
    health: Health = field(default_factory=Health)
    announced: Announced = field(default_factory=Announced)
    #: A check is recorded only if this is still what it was when the check began.
    revision: int = 0
    #: It has left the file.
    retired: bool = False
    #: Of its last check, in any run.
    settings: Settings | None = None
    origin: str | None = None
    #: None until this run's first check.
    checked_at: datetime | None = None
    seconds: float | None = None

    def in_new_run(self, run: Run, blank: Reading) -> Self:
        return replace(
            self,
            run=run,
            reading=blank,
            memory=Memory(),
            announced=self.announced.model_copy(update={"times": {}}),
            checked_at=None,
            seconds=None,
        )


class Definition(BaseModel, frozen=True):
    """What the file in force says, for work that is done without it."""

    owners: list[str] = []
    channel: str | None = None
    halt: list[dict[str, Any]] = []
    rollout: RolloutPlan | None = None
    notify: list[dict[str, Any]] = []
    #: Each guardrail's `on_fail`.
    guardrails: dict[str, str] = {}
    #: The digests of the last few versions of the file, newest first, and when that one was read.
    digests: tuple[str, ...] = ()
    read_at: datetime | None = None


@dataclass(frozen=True)
class ExperimentState:
    name: str
    timeline: Timeline
    definition: Definition = field(default_factory=Definition)
    #: Retired ones too.
    guardrails: Mapping[str, GuardrailState] = field(default_factory=dict)
    file: str = ""
    #: The DAGs and paths that check it.
    origins: tuple[str, ...] = ()
    retired: bool = False
    rollout: RolloutState = field(default_factory=RolloutState)

    @property
    def in_file(self) -> dict[str, GuardrailState]:
        return {name: own for name, own in self.guardrails.items() if not own.retired}

    @property
    def leading_guardrail(self) -> str:
        """The one to show with what concerns them all: a failed one, or else one that halts."""
        owns, on_fail = self.in_file, self.definition.guardrails
        return max(
            owns, key=lambda n: (owns[n].reading.verdict == "failed", on_fail.get(n) == "halt")
        )

    def with_guardrail(self, name: str, own: GuardrailState) -> Self:
        return replace(self, guardrails={**self.guardrails, name: own})

    def next_run(self, name: str, now: datetime, reason: str, actor: str | None = None) -> Run:
        number = self.guardrails[name].run.number + 1 if name in self.guardrails else 1
        events = len(self.timeline.events)
        return Run(number, now, reason, self.timeline.since(name), events, actor)


@dataclass(frozen=True)
class Alert:
    #: Both None if it is about the rollout.
    guardrail: str | None
    run: int | None
    topic: str
    reason: str
    reading: Reading
    #: The topic of the earlier alert in whose thread it goes.
    replies_to: str | None = None
    #: Whether the experiment's halts run with it.
    halts: bool = False
    actor: str | None = None


@dataclass(frozen=True)
class HistoryRow:
    guardrail: str
    #: What `verify` recomputes the row from; None when the check is not evidence.
    inputs: dict[str, Any] | None
    full_count: bool
    #: It changed only figures, so `prune` may drop it.
    routine: bool


@dataclass(frozen=True)
class Decision:
    """To be recorded in one transaction."""

    state: ExperimentState
    alerts: tuple[Alert, ...] = ()
    history: HistoryRow | None = None
