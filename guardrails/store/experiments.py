"""Loading an experiment's state, and saving what the rules have changed in it."""

import hashlib
import json
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import groupby
from typing import Any

from pydantic import BaseModel

from guardrails.reading import Reading
from guardrails.rules.blindness import Health
from guardrails.rules.results import Announced
from guardrails.rules.rollout_state import RolloutState
from guardrails.rules.state import (
    Definition,
    ExperimentState,
    GuardrailState,
    HistoryRow,
    Memory,
    Run,
)
from guardrails.rules.timeline import Since, Timeline
from guardrails.store.database import Row, Transaction, as_json
from guardrails.store.statements import statements

_SQL = statements(__file__)

#: An experiment, and one of its guardrails.
Key = tuple[str, str]


def now(transaction: Transaction) -> datetime:
    """The store's clock, which every checker shares."""
    moment: datetime = transaction.value(_SQL["now"])
    return moment


def lock(transaction: Transaction, name: str) -> None:
    """Serialise decisions about one experiment."""
    transaction.run(_SQL["lock"], name=name)


def load(
    transaction: Transaction, name: str, *, locked: bool = False
) -> tuple[ExperimentState | None, datetime]:
    """Also gives the store's clock."""
    statement = _SQL["lock_and_load" if locked else "load"]
    if not (rows := transaction.rows(statement, name=name, names=[name])):
        return None, now(transaction)
    return _experiment(rows), rows[0].now


def load_several(
    transaction: Transaction, names: Collection[str]
) -> tuple[dict[str, ExperimentState], datetime]:
    """Those that are known, and the store's clock."""
    rows = transaction.rows(_SQL["load"], names=list(names))
    found = {name: _experiment(list(its)) for name, its in groupby(rows, lambda row: row.name)}
    return found, rows[0].now if rows else now(transaction)


def key_columns(keys: Collection[Key]) -> dict[str, list[str]]:
    """As two arrays, for `unnest`."""
    return {"experiments": [key[0] for key in keys], "names": [key[1] for key in keys]}


def note_checks(
    transaction: Transaction, revisions: Mapping[Key, int], origin: str, now: datetime
) -> None:
    """Of guardrails that had nothing new. Only the time changes."""
    transaction.add(
        _SQL["note_checks"],
        **key_columns(revisions),
        revisions=list(revisions.values()),
        origin=origin,
        now=now,
    )


def save(transaction: Transaction, before: ExperimentState | None, after: ExperimentState) -> None:
    """Writes only what differs. The caller has loaded `before` under the lock."""
    if before is None or vars(before) | {"guardrails": None} != vars(after) | {"guardrails": None}:
        transaction.add(
            _SQL["save_experiment"],
            name=after.name,
            timeline=after.timeline.model_dump_json(exclude_defaults=True),
            definition=after.definition.model_dump_json(),
            file=after.file,
            origins=list(after.origins),
            ends_at=after.timeline.end,
            halted_at=after.timeline.halted_at,
            retired=after.retired,
            rollout=after.rollout.model_dump_json(exclude_defaults=True),
        )
    for name, own in after.guardrails.items():
        if own != (was := before.guardrails.get(name) if before else None):
            _save_guardrail(transaction, {"experiment": after.name, "guardrail": name}, was, own)


def append_history(
    transaction: Transaction,
    experiment: str,
    row: HistoryRow,
    dag_id: str | None,
    dag_run_id: str | None,
) -> int:
    """Copy the status that `save` wrote into the history. Gives the row's id."""
    check_id: int = transaction.value(
        _SQL["append_history"],
        **vars(row) | {"inputs": as_json(row.inputs)},
        experiment=experiment,
        dag_id=dag_id,
        dag_run_id=dag_run_id,
    )
    return check_id


def files_of_origin(transaction: Transaction, origin: str) -> dict[str, str]:
    """The file of each experiment that this origin has checked and not retired."""
    return {row.name: row.file for row in transaction.rows(_SQL["files_of_origin"], origin=origin)}


def digests_in_force(transaction: Transaction, origin: str) -> dict[str, str]:
    return {row.name: row.digest for row in transaction.rows(_SQL["in_force"], origin=origin)}


def retire(
    transaction: Transaction, origin: str, names: Collection[str], read_at: datetime
) -> None:
    """Except any that a later reading of the files has found."""
    transaction.run(_SQL["retire"], origin=origin, names=list(names), read_at=read_at)


def unprotected(transaction: Transaction, experiment: str | None, overdue: timedelta) -> list[Row]:
    """The active guardrails that are blind, or have gone without a check for `overdue`."""
    return transaction.rows(_SQL["unprotected"], experiment=experiment, overdue=overdue)


def with_rollout(transaction: Transaction, experiment: str | None) -> list[str]:
    return [row.name for row in transaction.rows(_SQL["with_rollout"], experiment=experiment)]


def names(transaction: Transaction) -> list[str]:
    return [row.name for row in transaction.rows(_SQL["names"])]


def _experiment(rows: list[Row]) -> ExperimentState:
    first = rows[0]
    return ExperimentState(
        first.name,
        _parsed(Timeline, first.timeline),
        _parsed(Definition, first.definition),
        {row.guardrail: _guardrail(row) for row in rows},
        first.file,
        tuple(first.origins),
        first.retired,
        _parsed(RolloutState, first.rollout),
    )


@lru_cache(maxsize=1024)
def _parsed(model: type[BaseModel], text: str) -> Any:
    """Each decision loads the state again, and most of it is then as it was."""
    return model.model_validate_json(text)


def _guardrail(row: Row) -> GuardrailState:
    since = Since(row.counts_from, row.assigned_from)
    return GuardrailState(
        run=Run(row.run, row.opened_at, row.reason, since, row.timeline_events, row.actor),
        reading=_parsed(Reading, row.reading),
        memory=_parsed(Memory, row.memory),
        health=_parsed(Health, row.health),
        announced=_parsed(Announced, row.announced),
        revision=row.revision,
        retired=row.is_retired,
        settings=row.settings and json.loads(row.settings),
        origin=row.origin,
        checked_at=row.checked_at,
        seconds=row.seconds,
    )


def _save_guardrail(
    transaction: Transaction, key: dict[str, str], was: GuardrailState | None, own: GuardrailState
) -> None:
    if was is None or was.run != own.run:
        transaction.add(_SQL["add_run"], **key, **vars(own.run), **own.run.since._asdict())
    settings_id = None
    if own.settings != (was.settings if was else None):
        text = json.dumps(own.settings, sort_keys=True)
        settings_id = hashlib.sha256(text.encode()).hexdigest()[:32]
        transaction.add(_SQL["add_settings"], id=settings_id, settings=text)
    transaction.add(
        _SQL["save_guardrail"],
        **key,
        run=own.run.number,
        reading=own.reading.model_dump_json(),
        memory=own.memory.model_dump_json(exclude_defaults=True),
        health=own.health.model_dump_json(exclude_defaults=True),
        announced=own.announced.model_dump_json(exclude_defaults=True),
        revision=own.revision,
        retired=own.retired,
        settings_id=settings_id,
        origin=own.origin,
        checked_at=own.checked_at,
        seconds=own.seconds,
    )
