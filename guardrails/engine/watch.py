"""Checking again and again, each guardrail at its own pace."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from guardrails.engine import folder
from guardrails.engine.absent import account_for_absent
from guardrails.engine.batch import Due
from guardrails.engine.catalog import Shard
from guardrails.engine.check import Checker
from guardrails.engine.newest import Checkout, path_of
from guardrails.engine.queues import CheckQueues
from guardrails.engine.report import Checked, Report
from guardrails.engine.runtime import Engine, origin_of
from guardrails.errors import GuardrailsError
from guardrails.rules.edits import FileCopy
from guardrails.store.outbox import ActionFilter

log = logging.getLogger(__name__)

_LOOK_AT_FILES_SECONDS = 1.0
#: Templates' listings and connections change without any file changing.
_RELOAD_SECONDS = 30.0
_RETRY_SECONDS = 2.0
#: Healthchecks ignores calls that come faster than a few a minute.
_ROUND_SECONDS = 55.0
_ERROR_SPACING = timedelta(minutes=1)


class Watcher:
    """With `every`, does all that repeated cycles would. Without it, checks only the guardrails
    that have `watch`, and leaves the housekeeping to the cycles that run beside it.

    `path` may be a function that gives a bundle's latest checkout. `on_round` is called when
    every guardrail has been checked since its last call, and at most once a minute. The callbacks
    run on other threads.
    """

    def __init__(
        self,
        engine: Engine,
        path: Path | Callable[[], Checkout],
        *,
        origin: str | None = None,
        dag_id: str | None = None,
        every: timedelta | None = None,
        on_checked: Callable[[Checked], None] = lambda _: None,
        on_problem: Callable[[str], None] = log.warning,
        on_round: Callable[[], None] | None = None,
    ) -> None:
        self._engine, self._every = engine, every
        self._files: Callable[[], Path | Checkout] = path if callable(path) else lambda: path
        self._path = path_of(self._files())
        self._origin = origin_of(self._path, origin)
        self._dag_id, self._on_checked, self._on_problem = dag_id, on_checked, on_problem
        self._on_round, self._round_at, self._is_whole = on_round, 0.0, False
        self._checked: set[tuple[str, str]] = set()
        self._due: dict[tuple[str, str], float] = {}

    def run(self, stop: threading.Event) -> None:
        """Blocks until `stop` is set, and outlasts any outage of the store or the sources."""
        while not stop.is_set():
            try:
                self._serve(stop)
            except GuardrailsError as error:
                self._on_problem(str(error))
                stop.wait(_RETRY_SECONDS)

    def _serve(self, stop: threading.Event) -> None:
        """Returns if the store's connection changes, to start again with the new one."""
        records = self._engine.records()
        with self._engine.dispatcher(ActionFilter(self._origin)) as dispatcher:
            records = replace(records, dag_id=self._dag_id, wake=dispatcher.wake)
            checker = Checker(records, self._engine.source, self._origin, _ERROR_SPACING)
            queues = CheckQueues(checker, self._note, self._on_problem)
            try:
                entries, files, reload_at, look_at = list[FileCopy](), None, 0.0, 0.0
                while not stop.is_set():
                    if (now := time.monotonic()) >= look_at:
                        look_at = now + _LOOK_AT_FILES_SECONDS
                        if (found := (self._files(), self._stamps())) != files or now >= reload_at:
                            if self._engine.store is not records.store:
                                return
                            entries = self._load(checker)
                            files, reload_at = found, now + _RELOAD_SECONDS
                            dispatcher.digests = self._every is not None
                        if self._every:
                            self._report_undelivered()
                    wake_at = min(look_at, self._submit_due(queues, entries))
                    self._end_round()
                    stop.wait(max(wake_at - time.monotonic(), 0))
            finally:
                queues.close()

    def _note(self, checked: Checked) -> None:
        self._on_checked(checked)
        self._checked.add((checked.experiment, checked.guardrail))

    def _report_undelivered(self) -> None:
        undelivered = self._engine.undelivered(ActionFilter(self._origin))
        for message in Report(undelivered=undelivered).errors:
            self._on_problem(message)

    def _end_round(self) -> None:
        if not (self._on_round and self._is_whole and time.monotonic() >= self._round_at):
            return
        if all(key in self._checked for key in self._due):
            self._checked, self._round_at = set(), time.monotonic() + _ROUND_SECONDS
            # A monitor that hangs must hold up no check.
            threading.Thread(target=self._on_round, name="guardrails-round", daemon=True).start()

    def _stamps(self) -> dict[str, tuple[int, int]] | None:
        try:
            found = {name: file.stat() for name, file in folder.scan(self._path).files.items()}
        except OSError:  # a deployment is under way
            return None
        return {name: (stat.st_mtime_ns, stat.st_size) for name, stat in found.items()}

    def _load(self, checker: Checker) -> list[FileCopy]:
        files = self._files()
        found = self._engine.read(files, self._origin, watched_only=self._every is None)
        if files == Checkout(self._path):  # its first fetch is under way
            return found.entries
        self._is_whole = found.is_whole
        if found.why_outdated and (found.needs_operator or not self._every):
            self._on_problem(found.why_outdated)
        problems = [problem.message for problem in found.problems]
        if self._every:
            problems += account_for_absent(found, checker, Shard())
        # The cycles report broken files, but not a path that only this machine lacks.
        for message in problems if self._every or not self._path.exists() else ():
            self._on_problem(message)
        return found.entries

    def _submit_due(self, queues: CheckQueues, entries: list[FileCopy]) -> float:
        """Gives the time at which the next check is due."""
        now, due, asked = time.monotonic(), {}, []
        for entry in entries:
            names = []
            for name, guardrail in entry.experiment.guardrails.items():
                if pace := min(filter(None, (self._every, guardrail.watch)), default=None):
                    key = entry.experiment.name, name
                    due[key] = self._due.get(key, now)
                    if due[key] <= now:
                        due[key] = now + pace.total_seconds()
                        names.append(name)
            if names:
                asked.append(Due(entry, names))
        queues.submit(asked)
        self._due = due
        return min(due.values(), default=float("inf"))
