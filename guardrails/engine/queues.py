"""Running many checks at once, so that a slow query holds up no other's halt.

Each source has four queues of a few threads, and so a bounded number of connections. Every check
starts in the quick queue, where a query gets a few times what it last took. If it needs more, it
goes to the back of that queue for one try of `QUICK_LIMIT`, and then to the slow queue, or to the
urgent one if it is the full count that confirms a decision. One that timed out last time goes
straight to a queue of its like. Whatever has waited for `LONGEST_WAIT` gets one last short try, so
that a cycle always ends.

A cycle counts a guardrail only under its lease. If another cycle has that, it waits a moment, and
then counts only if no check has begun since its own start. A count that is still under way after
that moment is left to its holder.

Experiments enter the quick queue in batches, in which those with nothing new are passed over.
"""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial

from guardrails.engine import batch
from guardrails.engine.batch import Due
from guardrails.engine.check import Checker, skipped
from guardrails.engine.count_leases import CountLeases
from guardrails.engine.ranked_pool import RankedPool
from guardrails.engine.report import Checked
from guardrails.engine.time_limits import NeedsTime, Queue, TimeLimits
from guardrails.errors import GuardrailsError, InputError
from guardrails.kinds import KINDS
from guardrails.rules.state import GuardrailState
from guardrails.store.experiments import Key

log = logging.getLogger(__name__)

SHORTEST_LIMIT, QUICK_LIMIT = timedelta(milliseconds=250), timedelta(seconds=2)
LONGEST_WAIT = timedelta(seconds=60)
_POLL_SECONDS = 0.2
THREADS: dict[Queue, int] = {"quick": 3, "slow": 2, "urgent": 1, "timed_out": 2}
#: Of work that was asked for together. A batch begins late, so that what it loads is still fresh.
_CHECK, _BATCH, _NEXT_TRY = range(3)


class CheckQueues:
    def __init__(
        self,
        checker: Checker,
        on_checked: Callable[[Checked], None],
        on_problem: Callable[[str], None],
        leases: CountLeases | None = None,
    ) -> None:
        """Leases are renewed only during `wait`."""
        self._leases = leases
        self._checker, self._on_checked, self._on_problem = checker, on_checked, on_problem
        self._pools: dict[tuple[str, Queue], RankedPool] = {}
        #: When each check that is under way was asked for.
        self._busy: dict[Key, float] = {}
        self._change = threading.Condition()
        self._closed = False
        #: The checks that another cycle holds. Then those whose leases can go.
        self._held: list[Due] = []
        self._finished: list[Key] = []
        #: The store, or a fault of ours, kept some check from being tried.
        self.has_dropped_checks = False

    def submit(self, asked: Iterable[Due]) -> None:
        """Check these guardrails, except any whose last check is still under way."""
        free, now = [], time.monotonic()
        with self._change:
            for due in asked:
                if names := [key[1] for key in due.keys if key not in self._busy]:
                    # A mismatch changes how the others are read, so it goes first.
                    free.append(due.only(sorted(names, key=partial(_compares_arms, due))))
                    self._busy |= dict.fromkeys(free[-1].keys, now)
        self._enter_in_batches(free)

    def wait(self) -> None:
        is_done = False
        while not is_done:
            with self._change:
                is_done = self._change.wait_for(lambda: not self._busy, _POLL_SECONDS)
                held, finished, self._held, self._finished = self._held, self._finished, [], []
            if self._leases:
                self._leases.update(finished)
            self._enter_in_batches(held)

    def close(self) -> None:
        """Drop the checks that have not begun, and wait for those that have."""
        with self._change:
            self._closed = True
        for pool in self._pools.values():
            pool.threads.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools.values():
            pool.threads.shutdown()

    def _enter_in_batches(self, dues: Iterable[Due]) -> None:
        by_source = defaultdict[str, list[Due]](list)
        for due in dues:
            by_source[due.copy.experiment.source].append(due)
        for its in by_source.values():
            for some in (its[at : at + batch.SIZE] for at in range(0, len(its), batch.SIZE)):
                self._enter("quick", _BATCH, some[0], partial(self._begin_batch, some))

    def _enter(self, queue: Queue, rank: int, due: Due, work: Callable[[], None]) -> None:
        key = due.copy.experiment.source, queue
        with self._change:
            if not self._closed:
                if key not in self._pools:
                    self._pools[key] = RankedPool(THREADS[queue], f"guardrails-{queue}")
                self._pools[key].submit((self._busy[due.keys[0]], rank), work)

    def _begin_batch(self, dues: list[Due]) -> None:
        mine = {key for due in dues for key in due.keys}
        with self._ending(mine, dues[0].copy.experiment.source):
            held, left = self._leases.take(mine) if self._leases else (set(), set())
            mine -= held
            with self._change:
                self._held += _among(dues, held)
            needless, others = batch.pass_over_idle(self._checker, _among(dues, mine - left))
            for due, work in (
                *((due, partial(self._run, "quick", due)) for due in others),
                *((due, partial(self._leave, due)) for due in _among(dues, left)),
            ):
                mine -= set(due.keys)
                self._enter("quick", _CHECK, due, work)
            for checked in needless:
                self._on_checked(checked)

    def _leave(self, due: Due) -> None:
        with self._ending(set(due.keys), due.copy.experiment.name):
            state, _ = self._checker.load(due.copy)
            for name in due.names:
                self._on_checked(skipped(due.copy.experiment, name, state, "raced"))

    def _run(self, queue: Queue, due: Due, again: bool = False) -> None:
        experiment, mine = due.copy.experiment, set(due.keys)
        with self._ending(mine, experiment.name):
            state, now = self._checker.load(due.copy, due.loaded)
            since = self._leases.cycle_began if self._leases else None
            for index, name in enumerate(due.names):
                asked_at = self._busy[experiment.name, name]
                limits = _limits(queue, state.guardrails.get(name), asked_at, again)
                try:
                    checked, state = self._checker.check(
                        *(experiment, name, state, now, limits),
                        unless_checked_since=since,
                        digest=due.digests.get(name),
                    )
                except NeedsTime as need:
                    retries = limits.routine < QUICK_LIMIT and need.queue == "slow"
                    later = due.only(due.names[index:] if retries else [name])
                    mine -= set(later.keys)
                    to = queue if retries else need.queue
                    self._enter(to, _NEXT_TRY, later, partial(self._run, to, later, retries))
                    if retries:
                        return
                else:
                    self._on_checked(checked)

    @contextmanager
    def _ending(self, mine: set[Key], subject: str) -> Iterator[None]:
        """Reports any fault, and ends the checks that are still in `mine` by then."""
        try:
            yield
        except GuardrailsError as error:
            self.has_dropped_checks |= not isinstance(error, InputError)
            self._on_problem(str(error))
        except Exception as error:
            self.has_dropped_checks = True
            log.exception("Checking %r failed", subject)
            self._on_problem(f"{subject}: unexpected {type(error).__name__}; see the log")
        finally:
            with self._change:
                for key in mine:
                    del self._busy[key]
                if self._leases:
                    self._finished += mine
                if not self._busy:
                    self._change.notify_all()


def _compares_arms(due: Due, name: str) -> bool:
    return KINDS[due.copy.experiment.guardrails[name].kind].compares_arms


def _among(dues: Iterable[Due], keys: set[Key]) -> list[Due]:
    found = (due.only([key[1] for key in due.keys if key in keys]) for due in dues)
    return [due for due in found if due.names]


def _limits(queue: Queue, own: GuardrailState | None, asked_at: float, again: bool) -> TimeLimits:
    last = timedelta(seconds=(own and own.seconds) or 0)
    usual = min(max(4 * last, SHORTEST_LIMIT), QUICK_LIMIT)
    if queue == "quick" and not again:
        return TimeLimits(usual, QUICK_LIMIT)
    if queue != "urgent" and time.monotonic() - asked_at > LONGEST_WAIT.total_seconds():
        return TimeLimits(usual, QUICK_LIMIT, is_last=True)
    return TimeLimits(QUICK_LIMIT, QUICK_LIMIT) if queue == "quick" else TimeLimits()
