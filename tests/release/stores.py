"""A recorded store and its source, as both the recorder and the tests handle them."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import yaml

from tests.support import ROOT

RELEASED = Path(__file__).with_name("released")
RELEASES = sorted(path for path in RELEASED.iterdir() if path.is_dir())

SECOND = timedelta(seconds=1)
MORE = {"old": 100, "new": 100}
#: Told only if an alert goes before its halt, and when both are overdue either may be first.
RACED = "halt_done"

# A batch stands for many rows, which keeps the dump small.
SOURCE = """
    CREATE TABLE batches (
        id serial, experiment text, at timestamptz, assigned_at timestamptz, arm text, n int,
        lost boolean NOT NULL DEFAULT false
    );
    CREATE VIEW visits AS
    SELECT experiment, at, assigned_at, arm, id * 1000000::bigint + i AS unit
    FROM batches, generate_series(1, n) AS i WHERE NOT lost;
"""
VISITS = "SELECT at, arm, unit, assigned_at FROM visits WHERE experiment = :experiment"


def restore(world, schema, dump):
    """Replace the world's store with one that was written at this schema."""
    world.sql("DROP SCHEMA guardrails CASCADE; CREATE SCHEMA guardrails")
    world.sql("CREATE TABLE guardrails.schema_version (version_num text PRIMARY KEY)")
    for migration in sorted(ROOT.glob("sql/migrations/*.sql")):
        if migration.name.partition("_")[0] <= schema:
            world.sql(migration.read_text("utf-8"))
    world.sql(dump.read_text("utf-8"))


def upgrade(world, release):
    """Open a release's store just after it was recorded. Gives what was noted with it."""
    noted = json.loads((release / "store.json").read_text("utf-8"))
    world.sql(SOURCE)
    restore(world, noted["schema"], release / "store.sql")
    for name, text in noted["files"].items():
        (path := world.folder / name).parent.mkdir()
        path.write_text(text, "utf-8")
    world.slack.messages.extend(noted["slack"])
    world.now = datetime.fromisoformat(noted["at"])
    world.engine.migrate()
    return noted


class Scene:
    """One experiment. Each has a folder and an origin of its own, so it can be checked alone."""

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.file = world.folder / name / f"{name}.yaml"
        self._messages, self._requests = len(world.slack.messages), len(world.flags.accepted)

    def add(self, counts, *, at=None, assigned_at=None):
        at = at or self.world.now or datetime.now(UTC)
        for arm, n in counts.items():
            self.world.sql(
                "INSERT INTO batches (experiment, at, assigned_at, arm, n) "
                "VALUES (%s, %s, %s, %s, %s)",
                *(self.name, at, assigned_at or at, arm, n),
            )

    def check(self, counts=None):
        if counts:
            self.add(counts)
        self.world.now = self.world.now and self.world.now + SECOND
        return self.world.engine.cycle(self.file.parent, origin=self.name)

    def edit(self, guardrails=None, **keys):
        """Change keys of the file, and add guardrails to it. One given as None is removed."""
        spec = yaml.safe_load(self.file.read_text("utf-8")) | keys
        merged = spec["guardrails"] | (guardrails or {})
        spec["guardrails"] = {name: own for name, own in merged.items() if own}
        self.file.write_text(yaml.safe_dump(spec, sort_keys=False, width=200), "utf-8")

    def reset(self, guardrail=None, **how):
        # 0.1.0 dates a reset by the store's clock, whatever the engine's says.
        self.world.now = None
        self.world.engine.reset(self.name, guardrail, actor="ana", reason="mended", **how)

    def status(self, guardrail="errors"):
        return self.world.status(guardrail, self.name)

    def findings(self, guardrail="errors"):
        return sorted(found["code"] for found in self.status(guardrail).findings)

    def actions(self):
        return [action for action in self.world.actions() if action.experiment == self.name]

    def sent(self):
        """The topics that Slack has received, and the halts that have run, since this was made."""
        halts = [request.path for request in self.world.flags.accepted[self._requests :]]
        return sorted(self.world.topics()[self._messages :]) + halts

    def summary(self):
        """What the views show of it, in no words that a later release may choose otherwise."""
        rows = self.world.sql(
            "SELECT * FROM guardrails.status WHERE experiment = %s ORDER BY guardrail", self.name
        )
        certain = (action for action in self.actions() if action.topic != RACED)
        actions = (f"{a.guardrail} {a.run} {a.topic} {a.state}" for a in certain)
        return {
            **{row.guardrail: describe(row) for row in rows},
            "(actions)": ", ".join(sorted(actions)),
            "(sent)": ", ".join(topic for topic in self.sent() if topic != RACED),
        }


def describe(row):
    """A row of the view `status`, rounded enough to be the same on any machine."""
    counts = " ".join(f"{arm}={n}" for arm, n in sorted(row.counts.items()))
    intervals = " ".join(
        f"{arm}=[{_rounded(bounds['lower'])} {_rounded(bounds['upper'])}]"
        for arm, bounds in sorted(row.intervals.items())
    )
    return (
        f"{row.kind} run {row.run}, {row.state}, {row.verdict}, {row.outcome}, counts {counts}, "
        f"alpha {row.alpha:g}, log p {_rounded(row.log_p)}, log e {_rounded(row.log_e)}, "
        f"intervals {intervals}, best {row.best_arm}, blind {row.blind_since is not None}, "
        f"findings {sorted(found['code'] for found in row.findings)}"
    )


def _rounded(number):
    return None if number is None else round(number, 3) + 0.0


def carry_on(world, name):
    """An experiment as it is found, after a check of the same rows, and after one of more."""
    scene = Scene(world, name)
    steps = {"found": scene.summary()}
    for step, counts in (("checked", None), ("grown", MORE)):
        scene.check(counts)
        steps[step] = scene.summary()
    return steps


def _seconds(time):
    """With six decimals, which Postgres 13 would otherwise cut short."""
    return f"extract(epoch FROM {time})::text::numeric(20, 6)"


def audit_trail(world):
    """What the views hold of the past, which an upgrade may not rewrite."""
    queries = {
        "history": f"""check_id, experiment, guardrail, run, verdict, outcome, log_p, counts,
                      {_seconds("checked_at")}, {_seconds("counts_from")}, run_reason
                      FROM guardrails.history""",
        "actions": f"""action_id, experiment, guardrail, run, check_id, kind, topic, channel, state,
                      cancelled, attempts, actor, reason, error, jsonb_array_length(events),
                      {_seconds("created_at")} FROM guardrails.actions""",
    }
    return {
        view: [
            row.line
            for row in world.sql(f"SELECT r::text AS line FROM (SELECT {query} ORDER BY 1) AS r")
        ]
        for view, query in queries.items()
    }
