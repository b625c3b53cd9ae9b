"""What a file with one row for each unit adds to a replay: its rates, or a warning.

The verdict never rests on it. A log of errors looks just the same, and to take its rows for the
assigned units would pass off harm as a split.
"""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

import duckdb

from guardrails.errors import InputError, SourceError
from guardrails.reading import Finding
from guardrails.rules import fit
from guardrails.rules.findings import of_rows
from guardrails.sources.files import Counted, Export, outcomes
from guardrails.sources.request import Scope
from guardrails.sources.tally import totals
from guardrails.wording import counts_by_arm

#: Only the last tally is wanted, so the fewer the better.
_EVERY = timedelta(days=365)


class UnitRows(NamedTuple):
    units: dict[str, int] | None = None
    #: The column whose filter picked the events.
    units_from: str | None = None
    findings: Sequence[Finding] = ()


def look_into(export: Export, scope: Scope, *, all_in_scope: bool) -> UnitRows:
    """Uses up the export. `all_in_scope` is whether the start and the end left out no event."""
    # A fault in the rows or columns that the replay did not need must not undo it.
    with suppress(InputError, SourceError, duckdb.Error):
        if unfiltered := outcomes.unfiltered_outcome(export):
            return UnitRows(findings=[_no_filter(export, *unfiltered)])
        if outcome := outcomes.filtered_outcome(export):
            return _units(export, outcome, scope, all_in_scope=all_in_scope)
    return UnitRows()


def _units(
    export: Export, outcome: outcomes.Outcome, scope: Scope, *, all_in_scope: bool
) -> UnitRows:
    everyone = outcomes.every_unit(export, outcome)
    *_, (_, tally) = Counted(everyone, scope).tallies(_EVERY)
    counts = tally.counts
    # An arm in which nobody had the event is not among the rows that were counted.
    strays = [found for found in of_rows(tally, scope) if found.code == "unknown_arm"]
    if tally.null_times:
        # The time is that of the event, so nothing says when the other units came.
        if not all_in_scope or len(counts) > 1 or tally.null_units:
            return UnitRows()
        counts = [totals([*counts, tally.incomplete])]
    units = totals(counts)
    if not any(map(fit.contradicts, counts, (shares for _, shares in scope.phases))):
        return UnitRows(units, export.table.header[outcome.column], strays)
    return UnitRows(findings=[_off_plan(export, outcome, units)] if outcome.is_yes_or_no else [])


def _no_filter(export: Export, column: str, yes: str) -> Finding:
    flags = f"--where {shlex.quote(f'{column}={yes}')}"
    if "unit" not in export.columns:
        flags += ", and --unit-column to see rates"
    return Finding(
        "no_filter",
        f"The file seems to have one row for each unit, and every row was counted as an event, "
        f"whatever its {column!r}. That compares the sizes of the arms. To count only the units "
        f"that had the event, add a filter such as {flags}.",
    )


def _off_plan(export: Export, outcome: outcomes.Outcome, units: dict[str, int]) -> Finding:
    sizes = counts_by_arm(dict(list(units.items())[:6]))
    fix = "correct the allocation"
    if export.columns.keys() & {"at", "assigned_at"}:
        fix += ", or give the same file as --assignments to compare at the measured split"
    return Finding(
        "units_off_plan",
        f"With any {export.table.header[outcome.column]!r}, the file's units do not fit the "
        f"allocation: {sizes}. If those are all who were assigned, this result is wrong: {fix}.",
    )
