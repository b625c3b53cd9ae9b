import os
import uuid
from pathlib import Path

import pytest

from guardrails.demo.postgres import EmbeddedPostgres
from guardrails.engine.delivery import dispatcher
from guardrails.engine.delivery.chart import attach_chart
from guardrails.engine.runtime import Engine
from tests.fakes.flags import FlagsStandIn
from tests.fakes.slack import SlackStandIn
from tests.world import TABLES, World


@pytest.fixture(scope="session")
def postgres():
    programs = os.environ.get("POSTGRES_BIN")
    with EmbeddedPostgres(Path(programs).resolve() if programs else None, fsync="off") as server:
        yield server


@pytest.fixture
def database(postgres):
    """The name of a new, empty database."""
    name = f"test_{uuid.uuid4().hex}"
    postgres.create_database(name)
    yield name
    postgres.execute("postgres", f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(scope="session")
def migrated_template(postgres):
    postgres.create_database("migrated")
    postgres.execute("migrated", TABLES)
    with Engine(lambda id: postgres.connection(id, "migrated")) as engine:
        engine.migrate()
    return "migrated"


@pytest.fixture
def world(postgres, migrated_template, tmp_path, monkeypatch):
    """Whatever a test does to it, the history must verify at the end."""
    name = f"test_{uuid.uuid4().hex}"
    postgres.create_database(name, migrated_template)
    (folder := tmp_path / "experiments").mkdir()
    with SlackStandIn() as slack, FlagsStandIn() as flags:
        world = World(postgres, name, slack, flags, folder)
        monkeypatch.setattr(
            dispatcher, "attach_chart", lambda *a: world.charts and attach_chart(*a)
        )
        with world.engine:
            yield world
        with Engine(lambda id: postgres.connection(id, name)) as engine:
            assert world.tampered or engine.verify().disagreements == []
    postgres.execute("postgres", f"DROP DATABASE {name} WITH (FORCE)")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share an Airflow or a wheel go to one worker, so that it is made once."""
    for item in items:
        if (folder := item.path.parent.name) in ("airflow", "packaging", "web"):
            item.add_marker(pytest.mark.xdist_group(folder))
