"""Servers that are too old for the store and for sources, though not for a SQL halt."""

import os
from pathlib import Path

import pytest

from guardrails.connections import STORE
from guardrails.demo.postgres import EmbeddedPostgres
from guardrails.errors import StoreError
from tests.world import SQL_HALT, TABLES, guardrail

pytestmark = pytest.mark.old_postgres


@pytest.fixture(scope="module", params=[10, 12])
def version(request):
    return request.param


@pytest.fixture(scope="module")
def old(version):
    programs = Path(os.environ["POSTGRES_VERSIONS"], str(version), "bin").resolve()
    with EmbeddedPostgres(programs, fsync="off") as server:
        server.execute("postgres", TABLES)
        yield server


def test_it_is_refused_as_a_store(world, old, version):
    world.connections[STORE] = old.connection(STORE, "postgres")
    refusal = pytest.raises(StoreError, match=f"is Postgres {version}, and 13 or newer is needed")
    with world.new_engine() as engine, refusal:
        engine.migrate()


def test_it_is_refused_as_a_source(world, old, version):
    world.connections["warehouse"] = old.connection("warehouse", "postgres")
    world.write()
    [error] = world.cycle().errors
    assert "'warehouse'" in error and f"is Postgres {version}, and 13 or newer is needed" in error


def test_a_sql_halt_is_rehearsed_and_runs_on_it(world, old):
    world.connections["app"] = old.connection("app", "postgres")
    halting = {"halt": [SQL_HALT], "guardrails": {"traffic": guardrail(on_fail="halt")}}
    world.write("misspelt", **halting)
    world.write(**halting)
    world.add({"old": 500, "new": 500})
    [error] = [remark for remark in world.engine.validate(world.folder) if remark.level == "error"]
    assert "'misspelt' on 'app' matches no row" in error.message
    (world.folder / "misspelt.yaml").unlink()
    world.cycle({"old": 900, "new": 100})
    assert old.execute("postgres", "SELECT enabled FROM flags") == [(False,)]
    assert [halt.state for halt in world.actions("halt")] == ["done"]
