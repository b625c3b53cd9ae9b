"""Under any order of edits, resets, late rows, deleted rows and checks, data that follows the plan
exactly never halts, and a run's p-value never rises.

Some orders are left out, because no counts could tell them from harm: deleting rows that were never
counted, or taking in more of the past while rows are missing; changing which rows count before any
check has seen a deletion; and a recount while rows are missing or just as the weights change, which
is how people say to trust what is there.
"""

import random
from collections import Counter

import pytest

from tests.rules.model import HOUR, MINUTE, START, Model, Rows, guardrail

TABLES = {"srm": "users", "conversion": "orders", "canary": "errors"}
SPLITS = [{"old": old, "new": 100 - old} for old in (50, 90, 20, 99)]


class Story(Model):
    def __init__(self, seed):
        self.rng, self.on_their_way, self.deleted = random.Random(seed), [], []
        self.loss_is_unseen, self.log_p, self.seen = False, {}, Counter()
        guardrails = {kind: self.new_guardrail(kind) for kind in self.rng.sample(list(TABLES), 2)}
        super().__init__(allocation=[{"from": START, "weights": SPLITS[0]}], guardrails=guardrails)
        self.cycle()

    def new_guardrail(self, kind):
        return guardrail(kind, TABLES[kind], delay=f"{self.rng.randint(2, 4)}m", alpha=0.2)

    def pick(self):
        return self.rng.choice(sorted(self.file["guardrails"]))

    def change(self, name, to):
        others = {key: value for key, value in self.file["guardrails"].items() if key != name}
        self.edit(guardrails=others | to)

    def traffic(self):
        """Each arm's rows may lag by less than the delay, and all of them by any time."""
        for _ in range(self.rng.randint(1, 4)):
            steps = [step for step in self.file["allocation"] if step["from"] <= self.now]
            size, lag = self.rng.choice([5, 50]), self.rng.choice([0, 0, 0, 30]) * MINUTE
            for arm, weight in steps[-1]["weights"].items():
                arrives = self.now + (lag or self.rng.random() * MINUTE)
                rows = [Rows(table, self.now, arm, weight * size) for table in TABLES.values()]
                self.on_their_way += [(arrives, row) for row in rows]
            self.now += MINUTE

    def check(self):
        self.rows += [row for arrives, row in self.on_their_way if arrives <= self.now]
        self.on_their_way = [each for each in self.on_their_way if each[0] > self.now]
        self.cycle()
        self.loss_is_unseen = False
        for name, own in self.state.guardrails.items():
            key, reading = (name, own.run.number), own.reading
            assert reading.log_p <= self.log_p.get(key, 0) and reading.verdict != "failed"
            self.log_p[key] = reading.log_p
            self.seen.update([reading.outcome, *self.findings(name)])

    def delete(self):
        self.check()
        counted = [own.memory.latest for own in self.state.in_file.values()]
        if all(counted) and not self.deleted:
            arm = self.rng.choice(["old", "new"])
            read = {TABLES[own.reading.kind] for own in self.state.in_file.values()}
            since = max(own.run.since.counts_from or START for own in self.state.in_file.values())
            for index, row in enumerate(self.rows):
                if (
                    row.arm == arm
                    and row.table in read
                    and max(since, self.file["start"]) <= row.at <= min(counted)
                ):
                    self.rows[index] = row._replace(n=row.n // 2)
                    self.deleted.append(row._replace(n=row.n - row.n // 2))
            self.loss_is_unseen = True

    def restore(self):
        self.rows, self.deleted = self.rows + self.deleted, []

    def edit_test(self):
        name = self.pick()
        key, value = self.rng.choice([("alpha", self.rng.choice([0.1, 0.3])), ("confirm", 2)])
        self.change(name, {name: self.file["guardrails"][name] | {key: value}})

    def rename(self):
        name = self.pick()
        own = self.file["guardrails"][name]
        if (new := f"{own['kind']} {self.rng.randrange(3)}") not in self.file["guardrails"]:
            self.change(name, {new: own})

    def remove(self):
        if len(self.file["guardrails"]) > 1 and not self.loss_is_unseen:
            self.change(self.pick(), {})

    def redefine(self):
        if self.loss_is_unseen:
            self.check()
        name, kind = self.pick(), self.rng.choice(list(TABLES))
        own = self.file["guardrails"][name]
        match self.rng.randrange(5):
            case 0:
                self.change(name, {name: own | {"query": f"{own['query']} WHERE true"}})
            case 1:
                self.change(name, {name: own | {"delay": f"{self.rng.randint(2, 4)}m"}})
            case 2:
                self.change(None, {f"{kind} {self.rng.randrange(3)}": self.new_guardrail(kind)})
            case 3 if not self.deleted:
                self.edit(start=START + self.rng.randrange(5) * MINUTE)
            case 4:
                self.edit(end=self.rng.choice([None, self.now + 9 * HOUR]))

    def plan_step(self):
        steps = self.file["allocation"]
        at = max(steps[-1]["from"], self.now) + self.rng.randint(1, 5) * MINUTE
        self.edit(allocation=[*steps, {"from": at, "weights": self.rng.choice(SPLITS)}])

    def overwrite_weights(self):
        """The flag moves as the file does."""
        self.check()
        self.edit(allocation=[{"from": START, "weights": self.rng.choice(SPLITS)}])
        self.load()

    def end_and_extend(self):
        """One arm has all the traffic meanwhile, which is later than any `start` that is given."""
        self.now = max(self.now, START + 5 * MINUTE)
        self.edit(end=self.now)
        self.load()
        self.now += MINUTE
        self.rows += [Rows(table, self.now, "new", 5000) for table in TABLES.values()]
        self.now += MINUTE
        self.edit(end=None)
        self.load()

    def start_afresh(self):
        self.load()
        self.reset(None if self.deleted else self.rng.choice([None, self.pick()]))

    def recount(self):
        if not self.deleted:
            self.load()
            self.reset(self.rng.choice([None, self.pick()]), recount=True)
            self.check()


STEPS = {
    Story.traffic: 8,
    Story.check: 8,
    Story.delete: 2,
    Story.restore: 1,
    Story.edit_test: 2,
    Story.rename: 2,
    Story.remove: 1,
    Story.redefine: 3,
    Story.plan_step: 1,
    Story.overwrite_weights: 0.5,
    Story.start_afresh: 0.5,
    Story.recount: 0.5,
}


def play(seed, steps=STEPS):
    story = Story(seed)
    for step in story.rng.choices(list(steps), list(steps.values()), k=60):
        step(story)
    assert not story.halted and "failed" not in story.topics
    return story


@pytest.mark.parametrize("first_seed", range(0, 100, 25))
def test_data_that_follows_the_plan_never_halts_and_p_never_rises(first_seed):
    seen = sum((play(first_seed + index).seen for index in range(25)), Counter())
    assert min(seen["counts_fell"], seen["reweighted"], seen["ok"] - seen["counts_fell"]) > 50


def test_nor_does_it_when_the_experiment_ends_and_is_extended():
    steps = STEPS | {Story.end_and_extend: 1}
    assert sum(play(seed, steps).seen["extended"] for seed in range(100, 150)) > 200
