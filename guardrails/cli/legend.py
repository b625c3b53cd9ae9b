"""What the words of a table mean, printed below it for a reader who has not met them."""

from collections.abc import Iterable

import click

from guardrails.cli.output import print_wrapped

# No entry holds another's word, so a search of the output finds only what is in the table.
_MEANINGS = {
    "failed": "Harm or a wrong split was shown. It stays so until `guardrails reset`.",
    "halted": "Its halts were triggered and its checks have stopped. Mend the cause, switch the "
    "flag back on, and run `guardrails reset`.",
    "halting": "A halt has yet to succeed, or waits for approval, so the flag may still be on.",
    "passed": "Any harm is shown to be within the margin. Checks go on.",
    "watching": "No problem has been shown so far, and none has been ruled out.",
    "no_data": "The query found no rows to count.",
    "dead": "It is no longer tried. Mend the cause, and run `guardrails retry`.",
    "pending": "It has not gone through yet.",
    "p-value": "The lower, the stronger the evidence. A guardrail fails at its `alpha`.",
}


def print_legend(words: Iterable[object]) -> None:
    used = set(words)
    if lines := [f"{word}: {meaning}" for word, meaning in _MEANINGS.items() if word in used]:
        click.echo()
        print_wrapped("\n".join(lines))
