"""Tables and JSON on standard output."""

import json
import os
import shutil
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import click

from guardrails import wording
from guardrails.cli.table import table_lines, wrap
from guardrails.reading import Reading

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for a script.")

_MOST_RATES = 7


def print_json(value: Any, *, one_line: bool = False) -> None:
    text = json.dumps(
        value, indent=None if one_line else 2, allow_nan=False, default=datetime.isoformat
    )
    click.echo(text)


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], *, ends_in_sentences: bool = False
) -> None:
    cells = [["" if cell is None else printable(str(cell)) for cell in row] for row in rows]
    width = _terminal_width()
    lines = table_lines(headers, cells, width, ends_in_sentences=ends_in_sentences)
    click.echo("\n".join(lines), color=False if os.environ.get("NO_COLOR") else None)


def print_wrapped(text: str) -> None:
    width, text = _terminal_width(), printable(text)
    click.echo("\n".join(wrap(text, width)) if width else text)


def _terminal_width() -> int | None:
    """None for a pipe or a file, where a row stays on one line for grep."""
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def printable(text: str) -> str:
    """Values from the data must not be able to steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def summary(guardrail: str, reading: Reading) -> str:
    """The reading in words, any figures that those leave out, then a line for each finding."""
    lines, reading = [wording.headline(guardrail, reading)], reading.narrowed()
    if reading.window:
        lines.append(f"counts since {reading.window.since:%Y-%m-%d %H:%M:%S} UTC: ")
        lines[-1] += wording.counts_by_arm(reading.counts)
    rates = wording.arm_rates(reading)
    if len(rates) > 2:
        arms = [arm for arm in wording.worst_first(reading) if arm in rates][:_MOST_RATES]
        arms += [arm for arm in rates if arm == reading.control]
        more = [f"and {len(rates) - len(arms):,} more"] * (len(rates) > len(arms))
        each = (f"{wording.arm_name(arm)} {rates[arm]}" for arm in arms)
        lines.append("rates: " + "; ".join([*each, *more]))
    lines += filter(None, [wording.why_no_rates(reading), wording.why_rates_are_low(reading)])
    findings = (f"{finding.code}: {finding.message}" for finding in reading.findings)
    return "\n".join([*lines, *findings, *reading.declaration])
