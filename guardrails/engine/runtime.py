"""The engine as the fronts see it."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Self

from guardrails.actions import heartbeat
from guardrails.actions.errors import ActionError
from guardrails.connections import STORE, Connections
from guardrails.engine import catalog, newest, queues, reset, steer, validate, verify
from guardrails.engine.absent import account_for_absent
from guardrails.engine.batch import Due
from guardrails.engine.catalog import Catalog, Shard
from guardrails.engine.check import Checker
from guardrails.engine.count_leases import CountLeases
from guardrails.engine.delivery.attempt import Attempts
from guardrails.engine.delivery.dispatcher import Dispatcher
from guardrails.engine.halt_limit import HaltLimit
from guardrails.engine.newest import Checkout
from guardrails.engine.records import DryRecords, Records
from guardrails.engine.report import Checked, Report
from guardrails.engine.slack_names import look_up_names
from guardrails.errors import GuardrailsError, InputError, SourceError, StoreError
from guardrails.rules import rollout_report
from guardrails.rules.gate import GateResult, gate
from guardrails.rules.readiness import OVERDUE
from guardrails.rules.rollout_report import RolloutReport
from guardrails.sources.base import Source, open_source
from guardrails.store import Row, Store, actions, audit, experiments, outbox, schema
from guardrails.store.outbox import ActionFilter, Pacing

_WHOLE = Shard()


class Engine:
    """A context manager that owns the connections. Safe to share between threads.

    `base_url` is Airflow's address, for links in alerts. An `origin` names who checks a path (a
    DAG's id, or else the path itself); it retires the experiments whose files have gone.
    """

    def __init__(
        self,
        connections: Connections,
        *,
        base_url: str | None = None,
        halt_limit: str | None = None,
        pacing: Pacing | None = None,
        clock: Callable[[], datetime] | None = None,
    ) -> None:
        self._connections, self._base_url, self._clock = connections, base_url, clock
        self._halt_limit, self._pacing = halt_limit, pacing or Pacing()
        self._lock = threading.Lock()
        self._store: Store | None = None
        self._sources: dict[str, Source] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for owned in (self._store, *self._sources.values()):
            if owned:
                owned.close()

    @property
    def store(self) -> Store:
        """Raises StoreError unless the schema is the one that this code knows."""
        store = self._any_store()
        with store.transaction() as transaction:
            schema.require_current(transaction)
        return store

    def source(self, connection_id: str) -> Source:
        if (connection := self._connections(connection_id)) is None:
            raise SourceError(
                f"there is no connection {connection_id!r}; correct `source`, add it in Airflow, "
                f"or set AIRFLOW_CONN_{connection_id.upper()}"
            )
        with self._lock:
            known = self._sources.get(connection_id)
            if known is None or known.connection != connection:
                if known:  # its password was rotated
                    known.close()
                known = self._sources[connection_id] = open_source(
                    connection, sum(queues.THREADS.values())
                )
            return known

    def cycle(
        self,
        path: Path | Checkout,
        *,
        origin: str | None = None,
        shard: Shard = _WHOLE,
        dag_id: str | None = None,
        dag_run_id: str | None = None,
        on_checked: Callable[[Checked], None] = lambda _: None,
    ) -> Report:
        """Check every guardrail once, and deliver. After the last of several shards, `deliver`."""
        origin = origin_of(newest.path_of(path), origin)
        action_filter = ActionFilter(origin)
        with self.dispatcher(action_filter) as dispatcher:
            records = replace(
                self.records(), dag_id=dag_id, dag_run_id=dag_run_id, wake=dispatcher.wake
            )
            checker, leases = Checker(records, self.source, origin), CountLeases(records)
            found = self.read(path, origin, shard)
            report = self._check_all(found, checker, shard, on_checked, leases)
            dispatcher.digests = shard == _WHOLE
            dispatcher.drain()
        if shard == _WHOLE:
            report.undelivered = self.undelivered(action_filter)
        return report

    def dry_run(self, path: Path) -> Report:
        """A cycle that writes and sends nothing. It starts from the store's state, if any."""
        origin, has_store = origin_of(path), self._connections(STORE) is not None
        checker = Checker(DryRecords(self.records() if has_store else None), self.source, origin)
        found = catalog.load(path, self.source)
        found.entries = [replace(copy, origin=origin) for copy in found.entries]
        return self._check_all(found, checker, _WHOLE, lambda _: None)

    def deliver(self, action_filter: ActionFilter) -> Report:
        with self.dispatcher(action_filter) as dispatcher:
            dispatcher.digests = True
            dispatcher.drain()
        return Report(undelivered=self.undelivered(action_filter))

    def records(self) -> Records:
        return Records(self.store, self._clock, self._limit())

    def _limit(self) -> HaltLimit | None:
        return HaltLimit.parse(self._halt_limit) if self._halt_limit else None

    def read(
        self,
        path: Path | Checkout,
        origin: str,
        shard: Shard = _WHOLE,
        *,
        watched_only: bool = False,
    ) -> Catalog:
        """The files as they are now, marked so that they never override a newer copy."""
        load = partial(catalog.load, source=self.source, shard=shard, watched_only=watched_only)
        return newest.read(self.store, path, origin, load, is_cycle=not watched_only)

    def has_newest(self, origin: str, path: Path) -> bool:
        """Whether these are the newest files that the origin has checked."""
        return newest.is_newest(self.store, origin, path)

    def send_heartbeat(self, connection_id: str, report: Report) -> None:
        """A passing fault is only a warning, since the monitor itself reports calls that stop."""
        if not report.is_complete:
            report.warnings.append("The cycle was not complete, so no heartbeat was sent.")
            return
        try:
            heartbeat.send(self._connections, connection_id)
        except GuardrailsError as error:
            is_lasting = not isinstance(error, ActionError) or error.permanent
            (report.problems if is_lasting else report.warnings).append(str(error))

    def look_up_names(self) -> None:
        look_up_names(self._any_store(), self._connections)

    def dispatcher(self, action_filter: ActionFilter) -> Dispatcher:
        attempts = Attempts(self.records(), self._connections, self._pacing, self._base_url)
        return Dispatcher(attempts, action_filter)

    def migrate(self) -> tuple[str | None, str]:
        return schema.migrate(self._any_store())

    def validate(self, path: Path) -> Iterator[validate.Remark]:
        try:
            self._limit()
        except InputError as error:
            yield validate.Remark("error", f"no check can run: {error}")
        yield from validate.validate(path, self._connections, self.source, lambda: self.store)

    def status(self, experiment: str | None = None, *, retired: bool = False) -> list[Row]:
        with self.store.transaction() as transaction:
            if experiment is not None:
                reset.known_experiment(transaction, experiment)
            return audit.status(transaction, experiment, retired=retired or experiment is not None)

    def rollouts(self, experiment: str | None = None) -> list[RolloutReport]:
        records = self.records()
        with records.store.transaction() as transaction:
            names = experiments.with_rollout(transaction, experiment)
            found = [rollout_report.report(*records.state_in(transaction, name)) for name in names]
        return [report for report in found if report]

    def unprotected(self, experiment: str | None = None, overdue: timedelta = OVERDUE) -> list[Row]:
        with self.store.transaction() as transaction:
            return experiments.unprotected(transaction, experiment, overdue)

    def undelivered(self, action_filter: ActionFilter) -> list[Row]:
        with self._any_store().transaction() as transaction:
            return outbox.undelivered(transaction, action_filter)

    def reset(
        self,
        experiment: str,
        guardrail: str | None = None,
        *,
        actor: str,
        reason: str,
        recount: bool = False,
        trust_weights: bool = False,
    ) -> reset.Reset:
        return reset.reset(
            self.records(),
            experiment,
            guardrail,
            actor=actor,
            reason=reason,
            recount=recount,
            trust_weights=trust_weights,
            pacing=self._pacing,
        )

    def steer(self, order: steer.Order, experiment: str, *, actor: str, reason: str) -> None:
        steer.steer(self.records(), order, experiment, actor=actor, reason=reason)

    def gate(self, experiment: str, overdue: timedelta = OVERDUE) -> GateResult:
        """A store that is down, or an experiment that has yet to be checked, may be waited for."""
        try:
            with self.store.transaction() as transaction:
                state, now = reset.known_experiment(transaction, experiment)
        except (InputError, StoreError) as error:
            return GateResult("unknown", [str(error)])
        return gate(state, self._clock() if self._clock else now, overdue)

    def approve(self, experiment: str, *, actor: str) -> int:
        return reset.approve(self.store, experiment, actor=actor)

    def retry(
        self, experiment: str | None = None, action_id: int | None = None, *, actor: str
    ) -> int:
        return reset.retry(self.store, experiment, action_id, actor=actor)

    def verify(self, experiment: str | None = None) -> verify.Verification:
        self.status(experiment)
        return verify.verify(self.store, experiment)

    def prune(self, older_than: timedelta, *, dry_run: bool = False) -> dict[str, int]:
        """Gives the number of routine checks dropped for each finished experiment."""
        store, dropped = self.store, {}
        with store.transaction() as transaction:
            names = audit.finished(transaction, older_than)
        for name in names:
            with store.transaction() as transaction:
                dropped[name] = audit.prune(transaction, name, dry_run=dry_run)
        return dropped

    def unannounced_failures(self, origin: str) -> list[Row]:
        with self.store.transaction() as transaction:
            return actions.unannounced_failures(transaction, origin)

    def _any_store(self) -> Store:
        found = Store.find(self._connections)
        with self._lock:
            if self._store is None or self._store.connection != found.connection:
                if self._store:
                    self._store.close()
                self._store = found
            return self._store

    def _check_all(
        self,
        found: Catalog,
        checker: Checker,
        shard: Shard,
        on_checked: Callable[[Checked], None],
        leases: CountLeases | None = None,
    ) -> Report:
        report = Report(
            problems=[p.message for p in found.problems if shard.has(p.experiment or p.file)]
        )
        if found.why_outdated:
            (report.problems if found.needs_operator else report.warnings).append(
                found.why_outdated
            )

        def note(checked: Checked) -> None:
            report.checked.append(checked)
            on_checked(checked)

        running = queues.CheckQueues(checker, note, report.problems.append, leases)
        try:
            running.submit(Due(entry, list(entry.experiment.guardrails)) for entry in found.entries)
            report.problems.extend(account_for_absent(found, checker, shard))
            running.wait()
        finally:
            running.close()
        report.is_complete = found.is_whole and not running.has_dropped_checks
        report.checked.sort(key=lambda checked: (checked.experiment, checked.guardrail))
        report.problems = list(dict.fromkeys(report.problems))
        return report


def origin_of(path: Path, dag_id: str | None = None) -> str:
    return dag_id or str(path.resolve())
