"""One cycle's leases, which keep the cycles that overlap it from repeating its counts.

They only save work. Racing checks are harmless, so a lease that is lost breaks nothing, and it is
left to the checks themselves to report a store that is down.
"""

import time
import uuid
from collections.abc import Collection
from contextlib import suppress
from datetime import timedelta

from guardrails.engine.records import Records
from guardrails.errors import StoreError
from guardrails.store import count_leases
from guardrails.store.experiments import Key

#: Short, because the guardrails of a process that was killed wait this long for another.
LEASE = timedelta(seconds=3)
#: By then the lease of a holder that has died has run out.
_WAIT_SECONDS = 1.5 * LEASE.total_seconds()


class CountLeases:
    def __init__(self, records: Records) -> None:
        self._store, self._holder = records.store, str(uuid.uuid4())
        self._renewed, self._held_since = time.monotonic(), dict[Key, float]()
        #: A check that began after this has counted all that the cycle was started for.
        self.cycle_began = records.now()

    def take(self, keys: Collection[Key]) -> tuple[set[Key], set[Key]]:
        """Those that another cycle holds: to ask for again, and to leave to it by now."""
        taken, now = set(keys), time.monotonic()
        with suppress(StoreError), self._store.transaction() as transaction:
            taken = count_leases.take(transaction, self._holder, keys, LEASE)
        waits = {key: now - self._held_since.setdefault(key, now) for key in set(keys) - taken}
        left = {key for key, wait in waits.items() if wait > _WAIT_SECONDS}
        return waits.keys() - left, left

    def update(self, finished: Collection[Key]) -> None:
        """Give up these, and renew the rest."""
        is_due = time.monotonic() - self._renewed > LEASE.total_seconds() / 4
        if finished or is_due:
            with suppress(StoreError), self._store.transaction() as transaction:
                if finished:
                    count_leases.give_up(transaction, self._holder, finished)
                count_leases.renew(transaction, self._holder, LEASE)
            self._renewed = time.monotonic()
