"""One check of one guardrail: the I/O around `scope`, `assess` and `policy`."""

import logging
import time
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from guardrails.engine.records import DryRecords, Records
from guardrails.engine.report import Checked
from guardrails.engine.time_limits import NeedsTime, TimeLimits
from guardrails.errors import GuardrailsError
from guardrails.rules import idle, policy
from guardrails.rules.assess import Assessment, unable
from guardrails.rules.counting import count_and_assess
from guardrails.rules.edits import FileCopy, apply_file
from guardrails.rules.scope import Check, Skip, scope
from guardrails.rules.settings import blank_reading
from guardrails.rules.state import Decision, ExperimentState
from guardrails.sources.base import Sources
from guardrails.spec import Experiment

log = logging.getLogger(__name__)

_NAME_REUSED = (
    "an earlier experiment of this name was halted, so this one is not checked; "
    "run `guardrails reset`, or give it a new name"
)


@dataclass(frozen=True)
class Checker:
    records: Records | DryRecords
    sources: Sources
    #: Who checks: a DAG, or a path on the command line.
    origin: str
    #: See `blindness.advance`.
    error_spacing: timedelta = timedelta()

    def load(
        self, copy: FileCopy, loaded: tuple[ExperimentState | None, datetime] | None = None
    ) -> tuple[ExperimentState, datetime]:
        """The experiment's state with its file applied, and the time."""
        name = copy.experiment.name
        stored, now = loaded or self.records.load(name)
        if (state := apply_file(stored, copy, now)) != stored:
            saved = self.records.decide(name, lambda s, now: Decision(apply_file(s, copy, now)))
            state = saved.state if saved else state
        return state, now

    def check(
        self,
        experiment: Experiment,
        name: str,
        state: ExperimentState,
        now: datetime,
        limits: TimeLimits,
        *,
        unless_checked_since: datetime | None = None,
        digest: str | None = None,
    ) -> tuple[Checked, ExperimentState]:
        """Raises NeedsTime, with nothing recorded, if a query does not fit in `limits`.

        `digest` is what `idle.digest` gave just before.
        """
        began = time.monotonic()
        check = scope(experiment, name, state, now)
        if not isinstance(check, Check):
            return skipped(experiment, name, state, check), state
        if unless_checked_since and _was_checked_since(check, unless_checked_since):
            return skipped(experiment, name, state, "raced"), state
        try:
            ledgers = self.records.ledgers(experiment.name, name)
            count = partial(limits.count, self.sources(experiment.source), ledgers)
            assessment = count_and_assess(check, state, count, put_off_recount=limits.is_last)
            assessment = idle.remembering(assessment, digest)
        except GuardrailsError as error:
            assessment = unable(check, str(error))
        except NeedsTime:
            raise
        except Exception as error:
            # A fault of ours must blind this guardrail audibly, and stop no other.
            log.exception("Checking %r of %r failed", name, experiment.name)
            assessment = unable(check, f"unexpected {type(error).__name__}; see the log")
        return self.record(state, assessment, time.monotonic() - began)

    def record(
        self, state: ExperimentState, assessment: Assessment, seconds: float = 0.0
    ) -> tuple[Checked, ExperimentState]:
        """`policy` runs under the experiment's lock, on its state as it stands by then."""
        name, own = assessment.name, replace(assessment.state, origin=self.origin, seconds=seconds)
        assessment = replace(assessment, state=own)
        decision = self.records.decide(
            state.name,
            lambda stored, _: policy.policy(
                stored or state, assessment, error_spacing=self.error_spacing
            ),
        )
        state = decision.state if decision else self.records.load(state.name)[0] or state
        alerts = decision.alerts if decision else ()
        checked = Checked(
            state.name,
            name,
            policy.shown(state, name),
            seconds,
            skipped=None if decision else "raced",
            newly_failed=any(alert.topic == "failed" for alert in alerts),
            halts=any(alert.halts for alert in alerts),
            has_result=state.guardrails[name].checked_at is not None,
        )
        return checked, state


def _was_checked_since(check: Check, since: datetime) -> bool:
    """An error does not count, as it may be only the other checker that cannot see the source."""
    last = check.start
    has_counted = last.settings == check.settings and last.reading.outcome != "error"
    return has_counted and last.checked_at is not None and since < last.checked_at


def skipped(experiment: Experiment, name: str, state: ExperimentState, why: Skip) -> Checked:
    known = name in state.guardrails
    reading = policy.shown(state, name) if known else blank_reading(experiment, name)
    if state.timeline.halted_at and experiment.start > state.timeline.halted_at:
        return Checked(experiment.name, name, reading.with_error(_NAME_REUSED))
    has_result = known and state.guardrails[name].checked_at is not None
    return Checked(experiment.name, name, reading, skipped=why, has_result=has_result)
