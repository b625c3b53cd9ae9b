"""A rollout's page in a real browser, and what an old page may not do."""

from playwright.sync_api import expect

from guardrails.store.outbox import ActionFilter
from tests.web.markup import Page
from tests.web.test_browser import LEAST_CONTRAST


def click_through(page, opener, verb, reason):
    page.get_by_role("button", name=opener).click()
    page.get_by_role("dialog").get_by_label("Reason").fill(reason)
    page.get_by_role("dialog").get_by_role("button", name=verb, exact=True).click()


def test_pause_resume_and_promote(ana, airflow, served):
    rollout = served.roll_out()
    ana.goto(f"{airflow.url}/guardrails/experiments/{rollout.name}")
    card = ana.get_by_role("region", name="Rollout")
    expect(card.get_by_role("listitem")).to_have_text(["10%", "25%", "50%", "100%"])
    expect(card.locator("[aria-current]")).to_have_text("10%")
    expect(card).to_contain_text("It is held until")

    click_through(ana, "Pause…", "Pause", "<i>a holiday</i>")
    expect(card).to_contain_text("ana paused it at 10%: <i>a holiday</i>")
    for scheme in ("light", "dark"):
        ana.emulate_media(color_scheme=scheme)
        assert ana.evaluate(LEAST_CONTRAST) >= 4.5
    click_through(ana, "Resume…", "Resume", "back")
    click_through(ana, "Promote…", "Promote", "it is fine")
    expect(card).to_contain_text("The step to 100% has yet to take effect")
    assert rollout.percent == 10  # the API server runs none of a user's SQL

    served.engine.deliver(ActionFilter(experiment=rollout.name))
    ana.reload()
    expect(ana.locator(".heading .badge")).to_have_text("Promoted")
    expect(ana.get_by_role("button", name="Halt now…")).to_have_count(0)
    expect(ana.locator(".activity")).to_contain_text("Promoted by ana")
    assert rollout.percent == 100


def test_halt_now(ana, airflow, served):
    rollout = served.roll_out()
    ana.goto(f"{airflow.url}/guardrails/experiments/{rollout.name}")
    click_through(ana, "Halt now…", "Halt", "support is flooded")
    expect(ana.get_by_role("region", name="Rollout")).to_contain_text("starts it again from 10%")
    served.engine.deliver(ActionFilter(experiment=rollout.name))
    assert (served.enabled(rollout.name), rollout.state) == (False, "halted")


def test_the_list_gives_the_share_until_a_halt(ana, airflow, served):
    rollout = served.roll_out()
    ana.goto(f"{airflow.url}/guardrails/?q={rollout.name}")
    expect(ana.locator(".fleet")).to_contain_text("rollout at 10%")
    ana.get_by_role("link", name=rollout.name).click()
    click_through(ana, "Halt now…", "Halt", "support is flooded")
    expect(ana.get_by_role("region", name="Rollout")).to_contain_text("starts it again")
    ana.goto(f"{airflow.url}/guardrails/?q={rollout.name}")
    expect(ana.locator(".fleet")).to_contain_text(rollout.name)
    expect(ana.locator(".fleet")).not_to_contain_text("rollout at")


def test_an_old_page_does_not_resume_a_later_pause(served, client):
    rollout, browser = served.roll_out(), client("ana")
    rollout.steer("pause")
    form = Page(browser.get(f"/experiments/{rollout.name}").text).hidden_fields
    rollout.steer("resume")
    rollout.steer("pause")
    assert browser.post("/resume", data=form | {"reason": "go"}).status_code == 409
    assert rollout.state == "paused"
