"""The dashboard's list and results in Chromium, on a real service."""

import json
import math

import pytest
from playwright.sync_api import expect

from app.dashboard import EXAMPLES
from tests import jobs
from tests.app.dashboard.pages import (
    FORMULA,
    MARKUP,
    assert_tile_shows,
    button,
    csv_rows,
    download,
    number,
    run_example,
    shown_job,
)
from tests.books import stock


@pytest.mark.parametrize(
    ("title", "kind"), [("Equity options", "market"), ("Loan book", "credit"), ("Rate path", "path")]
)
def test_an_example_runs_in_one_click(page, service, title, kind):
    page.goto(service.url)
    expect(page.locator(".examples li")).to_have_count(len(list(EXAMPLES.glob("*.json"))))
    button(page, f"Run {title}").click()
    job = shown_job(page, service)
    assert job["kind"] == kind
    if kind == "path":
        assert_tile_shows(page, "Chance of the event", job["result"]["event"]["probability"])
    else:
        [risk] = [risk for risk in job["result"]["risk"] if risk["level"] == 0.99]
        assert_tile_shows(page, "VaR 99%", risk["var"])
        assert_tile_shows(page, "CVaR 99%", risk["cvar"])
    expect(page.locator(".saving")).to_contain_text("rude Monte Carlo")


def test_the_bad_day_has_prices_in_per_cent_and_rates_in_basis_points(page, service):
    moves = run_example(page, service, "Bonds and currencies")["risk"][-1]["tail_moves"]
    for title, name, scale in (("Prices and currencies", "EUR", 100), ("Rates and spreads", "USD.10y", 1e4)):
        shown = page.get_by_role("region", name=title).locator("li", has_text=name).locator(".value").inner_text()
        [move] = [each["move"]["value"] for each in moves if each["id"] == name]
        assert number(shown.rstrip("% bp")) == pytest.approx(scale * move, abs=0.051)


def test_stress_losses_are_bars_by_group(page, service):
    crash = run_example(page, service, "Stress test")["scenarios"][0]
    losses = {each["group"]: each["loss"] for each in crash["groups"]}
    panel = page.get_by_role("region", name=crash["name"], exact=True)
    assert number(panel.locator(".figure").inner_text()) == round(crash["loss"])
    widths = {
        row.locator(".group").inner_text(): row.locator(".bar").bounding_box()["width"]
        for row in panel.locator("li").all()
    }
    scale = max(widths.values()) / max(map(abs, losses.values()))
    assert widths == pytest.approx({group: scale * abs(loss) for group, loss in losses.items()}, abs=0.5)
    saved = {row["group"]: float(row["value"]) for row in csv_rows(page) if row["name"] == crash["name"]}
    assert saved == losses | {"": crash["loss"]}


def test_the_groups_past_the_tenth_share_a_bar(page, service):
    book = [stock("A", 100 * size, group=f"G{size}") for size in range(1, 14)]
    measures = {"levels": [0.9], "contributions": True, "scenarios": [{"name": "Fall", "moves": {"A": -0.5}}]}
    job = service.ended(service.submit(jobs.request(positions=book, measures=measures)))
    page.goto(f"{service.url}/#/jobs/{job['id']}")
    for title, figure, text in (("Where the risk comes from", ".aside", "6.6%"), ("Fall", ".value", "30,000")):
        panel = page.get_by_role("region", name=title, exact=True)
        expect(panel.locator(".group")).to_have_text([*(f"G{size}" for size in range(13, 3, -1)), "3 others"])
        expect(panel.locator(figure).last).to_have_text(text)  # 1 + 2 + 3 parts of 91


def test_a_backtest_marks_the_losses_above_the_line(page, service):
    lower, _ = run_example(page, service, "Backtest")["backtest"]
    page.get_by_role("combobox", name="Level").select_option(label="VaR 97.5%")
    expect(page.locator(".verdict")).to_have_text(f"Basel zone: {lower['zone']} {lower['verdict']}")
    expect(page.locator(".plot .exception")).to_have_count(lower["exceptions"])
    line = [tuple(map(float, at.split(","))) for at in page.locator(".plot .line").get_attribute("points").split()]
    days = [day for day, is_exception in enumerate(lower["series"]["exception"]) if is_exception]
    for day, mark in zip(days, page.locator(".plot .exception").all(), strict=True):
        assert float(mark.get_attribute("cx")) == pytest.approx(line[day][0], abs=0.1)
        assert float(mark.get_attribute("cy")) < line[day][1] + 0.1
    rows = [row for row in csv_rows(page) if (row["measure"], row["level"]) == ("daily_var", "0.975")]
    assert [float(row["value"]) for row in rows] == lower["series"]["var"]


def test_a_historical_run_lists_its_worst_dates(page, service):
    model = {"type": "historical", "ids": ["A"], "moves": [[0.1], [-0.3]], "dates": ["2020-03-13", "2020-03-16"]}
    job = service.ended(service.submit(jobs.request(model=model, positions=[stock("A", 1_000)], simulation={})))
    page.goto(f"{service.url}/#/jobs/{job['id']}")
    expect(page.get_by_role("region", name="The worst dates").locator("tbody tr").first).to_have_text(
        "2020-03-1630,000"
    )


def test_the_curve_is_on_a_log_scale_with_its_band_and_marks(page, service, finished):
    page.goto(f"{service.url}/#/jobs/{finished['id']}")
    expect(page.locator(".plot .cvar-mark")).to_have_count(2)
    line, band = (page.locator(f".plot .{part}").get_attribute("points").split() for part in ("line", "band"))
    assert len(band) == 2 * len(line) > 20
    (left, top), (right, bottom) = (map(float, point.split(",")) for point in (line[0], line[-1]))
    first, *_, last = finished["result"]["curve"][: len(line)]
    for risk, mark in zip(finished["result"]["risk"], page.locator(".plot .var-mark").all(), strict=True):
        across = (risk["var"]["value"] - first["loss"]) / (last["loss"] - first["loss"])
        down = math.log((1 - risk["level"]) / first["probability"]) / math.log(
            last["probability"] / first["probability"]
        )
        assert float(mark.get_attribute("cx")) == pytest.approx(left + across * (right - left), abs=0.5)
        assert float(mark.get_attribute("cy")) == pytest.approx(top + down * (bottom - top), abs=0.5)
    page.locator(".plot").press("ArrowRight")
    expect(page.locator(".readout").first).to_contain_text("Chance of a loss above")


def listed(page, job):
    return page.locator(f'.jobs li:has(a[href="#/jobs/{job["id"]}"])')


def test_names_stay_text_in_the_page_and_the_downloads(page, service, finished):
    page.goto(service.url)
    listed(page, finished).get_by_role("link", name=MARKUP, exact=True).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    parts = finished["result"]["risk"][1]["contributions"]
    ranked = sorted(parts, key=lambda part: -part["cvar"]["value"])
    expect(page.locator(".bars .group")).to_have_text([part["group"] for part in ranked])
    assert page.locator("main img, main b").count() == 0

    assert json.loads(download(page, "JSON")) == finished
    assert json.loads(download(page, "Request"))["positions"][0]["group"] == FORMULA
    rows = [row for row in csv_rows(page) if row["level"] == "0.99" and row["group"]]
    assert {row["label"] for row in rows} == {MARKUP}
    assert {row["group"]: float(row["value"]) for row in rows} == {
        part["group"].replace(FORMULA, "'" + FORMULA): part["cvar"]["value"] for part in parts
    }


def test_the_list_follows_a_job_and_cancels_it(page, service, cleanup):
    page.goto(service.url)
    job_id = service.submit(jobs.endless(label="long one"))
    cleanup.callback(service.client.post, f"/v1/jobs/{job_id}/cancel")
    row = page.locator(".jobs li", has_text="long one")
    expect(row.locator(".badge")).to_have_text("running")
    expect(row.get_by_role("progressbar")).not_to_have_js_property("value", 0)
    button(page, "Cancel long one").press("Enter")
    expect(row.locator(".badge")).to_have_text("canceled")
    expect(row.get_by_role("link")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("canceled")


def test_the_list_shows_each_headline(page, service, finished):
    page.goto(service.url)
    shown = listed(page, finished).locator(".job-headline")
    var = finished["result"]["risk"][1]["var"]
    expect(shown).to_contain_text("VaR 99%")
    assert number(shown.locator("strong").inner_text()) == pytest.approx(var["value"], abs=var["std_error"] / 5)


def test_no_page_overflows_a_narrow_screen(page, service, finished):
    page.set_viewport_size({"width": 340, "height": 700})
    job_id = finished["id"]
    for path, last in [("", ".jobs li"), (f"jobs/{job_id}", ".plot .line"), (f"compare/{job_id}/{job_id}", ".dot")]:
        page.goto(f"{service.url}/#/{path}")
        expect(page.locator(last).first).to_be_visible()
        overflows = "(boxes) => boxes.filter((box) => box.scrollWidth > box.clientWidth).length"
        assert page.locator("html, .scroll").evaluate_all(overflows) == 0, path


def test_the_theme_follows_the_system_until_it_is_chosen(page, service):
    dark, light = "rgb(18, 22, 28)", "rgb(244, 245, 247)"
    page.emulate_media(color_scheme="dark")
    page.goto(service.url)
    expect(page.locator("html")).to_have_css("background-color", dark)
    button(page, "Light theme").click()
    page.reload()
    expect(page.locator("html")).to_have_css("background-color", light)


def test_a_job_that_is_gone(page, service):
    page.goto(f"{service.url}/#/jobs/{'0' * 32}")
    expect(page.get_by_role("alert")).to_contain_text("no such job")


def test_numbers_are_rounded_to_their_precision(page, service):
    page.goto(service.url)
    cases = [[1234567.8, 2345], [-0.123456, 0.0012], [1.23456e-7, 2e-9], [0, 1e-6], [250, 0]]
    script = "async (cases) => cases.map(((format) => (c) => format.rounded(...c))(await import('/static/format.js')))"
    assert page.evaluate(script, cases) == ["1,234,600", "−0.1235", "1.235 × 10⁻⁷", "0", "250"]


def test_a_key_is_asked_for(page, start_service):
    key = "a-key-for-this-test-only"
    guarded = start_service("--workers=0", env={"TAILGAUGE_API_KEYS": key})
    guarded.submit(jobs.request(label="mine"), Authorization=f"Bearer {key}")
    page.goto(guarded.url)
    page.get_by_label("API key", exact=True).fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_text("refused that key")).to_be_visible()
    page.get_by_label("API key", exact=True).fill(key)
    page.keyboard.press("Enter")
    page.get_by_role("link", name="mine").click()
    expect(page.get_by_role("status")).to_have_text("queued")
    button(page, "Cancel mine").click()
    expect(page.get_by_role("region", name="No result")).to_be_visible()  # by the stream of events, under the key
    button(page, "Forget key").click()
    expect(page.get_by_role("dialog")).to_be_visible()
