"""The digests of many requests' rows, asked for together. See `Source.digests`."""

from collections.abc import Sequence
from datetime import datetime

from guardrails.sources.clock import micros
from guardrails.sources.request import Request
from guardrails.sources.sql.counting import RESUME_FROM_ROWS
from guardrails.sources.sql.session import Session
from guardrails.sources.sql.shape import Shape, describe, query_values
from guardrails.sources.sql.statements import Values

#: More than a table has that is counted in full at every check.
_MOST_ROWS = RESUME_FROM_ROWS * 5 // 4

#: A query's text, its experiment, and the position's mark if there is one, or else the start.
_Table = tuple[str, str, datetime, bool]


def of_each(session: Session, requests: Sequence[Request]) -> list[str | None]:
    """A template's query is described once, and a query that guardrails share is read once."""
    parts = [[one, *([one.of_assignments()] if one.assignments else [])] for one in requests]
    tables = {_table(part): part for its in parts for part in its}
    shapes, statements = dict[str, Shape](), list[tuple[str, Values]]()
    for place, ((text, _, mark, resumes), part) in enumerate(tables.items()):
        shape = shapes[text] = shapes.get(text) or describe(session, part)
        sql = session.sql("digest", query=shape.sql, has=shape.columns, with_untimed=not resumes)
        values = {"place": place, "mark": mark, "most": _MOST_ROWS}
        statements.append((sql, query_values(session, part) | values))
    found = dict(zip(tables, sorted(map(tuple, session.rows_of_all(statements))), strict=True))

    def digest(part: Request) -> str | None:
        _, rows, newest, total = found[table := _table(part)]
        if rows == _MOST_ROWS or (newest is not None and newest >= micros(part.scope.until)):
            return None
        return f"{micros(table[2])} {rows} {total}"

    each = ([digest(part) for part in its] for its in parts)
    return [None if None in its else repr(its) for its in each]


def _table(request: Request) -> _Table:
    query, position = request.query, request.position
    mark = datetime.fromisoformat(position["mark"]) if position else request.scope.since
    return query.text, query.experiment, mark, position is not None
