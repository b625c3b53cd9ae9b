"""Results as JSON for the store, and their restart points for a recount. Not public."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from guardrails.errors import InputError
from guardrails.stats.allocation import column_sums, tabulate, whole_count
from guardrails.stats.result import (
    CarriedState,
    Evidence,
    Finding,
    Interval,
    Onset,
    Restart,
    Result,
    Table,
)

VERSION = 1


def dump(result: Result) -> dict[str, Any]:
    """Strict JSON. Whatever has an order is a list, since jsonb reorders an object's keys."""
    state, onset = result._state, result.onset
    optional = {
        "best_arm": result.best_arm,
        "findings": [[finding.code, finding.message] for finding in result.findings],
        "onset": onset and [onset.check, onset.total, onset.at],
        "pending": [_dump_evidence(evidence) for evidence in state.pending],
        "pending_times": list(state.pending_times),
        "restarts": [[p.check, p.at, _lists(p.counts)] for p in state.restarts],
        "wins": _lists(sorted(state.wins)),
        "drifted": sorted(state.drifted),
        "receded": state.receded or None,
        "floor": _lists(state.floor),
    }
    return {
        "version": VERSION,
        "test": state.test,
        "verdict": result.verdict,
        "log_p": result.log_p,
        "log_e": result.log_e,
        "checks": state.checks,
        "arms": list(state.arms),
        "counts": _lists(state.counts),
        "intervals": [
            [name, each.lower, each.estimate, _dump_end(each.upper)]
            for name, each in result.intervals.items()
        ],
        **{key: value for key, value in optional.items() if value not in (None, [])},
    }


def load(data: Mapping[str, Any]) -> Result:
    version = data.get("version") if isinstance(data, Mapping) else None
    if version != VERSION:
        raise InputError(
            f"the stored result has format {version!r} and this release reads format {VERSION}; "
            "upgrade guardrails, or reset the guardrail"
        )
    try:
        return _load(data)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"the stored result is damaged ({error!r}); reset the guardrail"
        ) from error


def restart_labels(result: Result) -> list[Any]:
    """The `at` labels of the restart points that have one, oldest first."""
    return [point.at for point in result._state.restarts if point.at is not None]


def rebase(result: Result, counts_by_label: Mapping[Any, Sequence[Mapping[str, int]]]) -> Result:
    """The result with its restart points recounted, so that late rows do not look like new ones."""
    state = result._state
    points = []
    for point in state.restarts:
        if not isinstance(point.at, list | dict) and point.at in counts_by_label:
            rows = [
                {arm: whole_count("counts", arm, count) for arm, count in row.items()}
                for row in counts_by_label[point.at]
            ]
            table = tabulate(rows, state.arms)
            while len(table) > len(point.counts) and not any(table[-1]):
                table = table[:-1]
            point = point._replace(counts=table)
        points.append(point)
    return replace(result, _state=state._replace(restarts=tuple(points)))


def without_labels(result: Result, labels: Sequence[Any]) -> Result:
    """Dropping restart points only lowers the evidence, so the test stays valid."""
    kept = tuple(point for point in result._state.restarts if point.at not in labels)
    return replace(result, _state=result._state._replace(restarts=kept))


def without_restarts(result: Result) -> Result:
    """For counts that fell and cannot be recounted. Restarts resume once they have recovered."""
    state = result._state
    if not state.restarts:
        return result
    floor = tuple(result.counts.items())
    return replace(result, _state=state._replace(restarts=(), floor=floor))


def _load(data: Mapping[str, Any]) -> Result:
    # float(): jsonb writes a large float back without its exponent, and it is read as an int.
    state = CarriedState(
        test=data["test"],
        arms=tuple(data["arms"]),
        counts=_table(data["counts"]),
        checks=data["checks"],
        pending=tuple(_load_evidence(*evidence) for evidence in data.get("pending", ())),
        pending_times=tuple(data.get("pending_times", ())),
        restarts=tuple(Restart(j, at, _table(rows)) for j, at, rows in data.get("restarts", ())),
        wins=frozenset(map(tuple, data.get("wins", ()))),
        drifted=frozenset(data.get("drifted", ())),
        receded=data.get("receded", False),
        floor=tuple(map(tuple, data.get("floor", ()))),
    )
    return Result(
        verdict=data["verdict"],
        p_value=math.exp(data["log_p"]),
        log_p=float(data["log_p"]),
        log_e=float(data["log_e"]),
        counts=dict(zip(state.arms, column_sums(state.counts), strict=True)),
        intervals={
            name: Interval(float(low), None if mid is None else float(mid), _load_end(high))
            for name, low, mid, high in data["intervals"]
        },
        best_arm=data.get("best_arm"),
        findings=tuple(Finding(*finding) for finding in data.get("findings", ())),
        onset=Onset(*data["onset"]) if "onset" in data else None,
        _state=state,
    )


def _dump_evidence(evidence: Evidence) -> list[Any]:
    bounds = [[name, lower, _dump_end(upper)] for name, (lower, upper) in evidence.bounds.items()]
    return [_lists(evidence.log_e.items()), bounds, _lists(sorted(evidence.wins)), evidence.misfit]


def _load_evidence(ways: Any, bounds: Any, wins: Any, misfit: bool) -> Evidence:
    return Evidence(
        {way: float(log_e) for way, log_e in ways},
        {name: (float(lower), _load_end(upper)) for name, lower, upper in bounds},
        frozenset(map(tuple, wins)),
        misfit,
    )


def _dump_end(upper: float) -> float | None:
    return None if upper == math.inf else upper


def _load_end(upper: float | None) -> float:
    return math.inf if upper is None else float(upper)


def _lists(rows: Iterable[Iterable[Any]]) -> list[list[Any]]:
    return [list(row) for row in rows]


def _table(rows: Iterable[Iterable[int]]) -> Table:
    return tuple(map(tuple, rows))
