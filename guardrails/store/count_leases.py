"""Which cycle is counting which guardrail. A lease holds no connection, and ends by itself."""

from collections.abc import Collection
from datetime import timedelta

from guardrails.store.database import Transaction
from guardrails.store.experiments import Key, key_columns
from guardrails.store.statements import statements

_SQL = statements(__file__)


def take(
    transaction: Transaction, holder: str, keys: Collection[Key], length: timedelta
) -> set[Key]:
    """Gives those that no one else holds."""
    rows = transaction.rows(_SQL["take"], holder=holder, length=length, **key_columns(keys))
    return {(row.experiment, row.guardrail) for row in rows}


def renew(transaction: Transaction, holder: str, length: timedelta) -> None:
    transaction.add(_SQL["renew"], holder=holder, length=length)


def give_up(transaction: Transaction, holder: str, keys: Collection[Key]) -> None:
    transaction.add(_SQL["give_up"], holder=holder, **key_columns(keys))
