"""What a cycle tells its front."""

from dataclasses import dataclass, field

from guardrails.reading import Reading
from guardrails.rules.scope import Skip
from guardrails.store import Row


@dataclass(frozen=True)
class Checked:
    experiment: str
    guardrail: str
    reading: Reading
    seconds: float = 0.0
    #: Why this check recorded nothing; `reading` is then the stored one.
    skipped: Skip | None = None
    newly_failed: bool = False
    halts: bool = False
    #: False if it was skipped before its run had any check, so that `reading` is blank.
    has_result: bool = True

    @property
    def could_not_run(self) -> bool:
        return self.reading.outcome == "error" and self.skipped != "halted"


@dataclass
class Report:
    checked: list[Checked] = field(default_factory=list)
    #: Broken files, and failures of the store.
    problems: list[str] = field(default_factory=list)
    #: Worth a line in the log, but no operator.
    warnings: list[str] = field(default_factory=list)
    #: Every file was read and every check was tried, though some may have been in error.
    is_complete: bool = True
    #: Pending and dead actions, as `store.outbox.undelivered` gives them.
    undelivered: list[Row] = field(default_factory=list)

    @property
    def failed(self) -> list[Checked]:
        return [checked for checked in self.checked if checked.reading.verdict == "failed"]

    @property
    def errors(self) -> list[str]:
        """Everything that needs an operator, and so turns a task red. A failure does not."""
        return [
            *self.problems,
            *(
                f"{checked.experiment} / {checked.guardrail}: {checked.reading.error}"
                for checked in self.checked
                if checked.could_not_run
            ),
            *(
                f"{action.experiment}: {action.kind} {action.action_id} is dead: {action.error} "
                "Mend that, then run `guardrails retry`."
                for action in self.undelivered
                if action.state == "dead"
            ),
            *(
                f"{action.experiment}: {action.kind} {action.action_id} was refused: "
                f"{action.error} It is tried again for a while."
                for action in self.undelivered
                if action.refused and action.state == "pending"
            ),
        ]
