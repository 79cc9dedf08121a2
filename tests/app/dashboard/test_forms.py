"""The dashboard's forms in Chromium, on a real service: JSON, files, what-ifs and comparisons."""

import json
import re

import openpyxl
import pytest
from playwright.sync_api import expect

from app.dashboard import EXAMPLES
from tests import jobs
from tests.app.dashboard.pages import (
    MARKUP,
    button,
    csv_rows,
    number,
    run_example,
    shown_job,
)


def drop(page, files):
    transfer = page.evaluate_handle(
        """(files) => {
            const transfer = new DataTransfer();
            for (const [name, text] of files) transfer.items.add(new File([text], name));
            return transfer;
        }""",
        [list(pair) for pair in files.items()],
    )
    page.get_by_role("region", name="New job").dispatch_event("drop", {"dataTransfer": transfer})


def test_pasted_json_by_keyboard_with_its_error_and_warning(page, service):
    request = jobs.with_samples(10**12)
    request["simulation"]["max_seconds"] = 0.2
    good = json.dumps(request, indent=1)
    bad = good.replace('"days": 10', '"days": -77')
    page.goto(service.url)
    page.get_by_role("tab", name="Examples").press("ArrowRight")
    page.keyboard.press("Tab")
    page.keyboard.insert_text(bad)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("/horizon/days")
    button(page, "Line 4").press("Enter")
    assert page.evaluate("getSelection().toString()") == "-77"
    page.keyboard.type("10")
    button(page, "Run").press("Enter")
    expect(page.get_by_role("region", name="Warnings")).to_contain_text("stopped at max_seconds")


def test_dropped_files_with_their_errors(page, service):
    book = "ticker,qty,cp,strike,expiry\nALDR,100,,,\nBRCH,-5,P,30,03/04/{year}\n"
    page.goto(service.url)
    drop(page, {"book.csv": book.format(year=2020)})
    button(page, "Run").click()
    expect(page.get_by_role("alert")).to_have_text("Add prices or another history above.")
    drop(page, {"closes.csv": (EXAMPLES / "prices.csv").read_text()})
    read = page.get_by_role("group", name="What was read")
    expect(read.get_by_role("alert")).to_contain_text("book.csv: Row 3, column 'expiry'")
    page.get_by_label("Other options").fill("date_order=dmy")
    button(page, "Run").click()
    expect(page.get_by_role("alert").first).to_contain_text("Entry 2 (BRCH): It expired on 2020-04-03")
    drop(page, {"book.csv": book.format(year=2028)})
    expect(read).to_contain_text("1 stock, 1 european")
    page.get_by_label("Multiplier of options").fill("100")
    page.get_by_label("Interest rate, %").fill("4.1")
    button(page, "Run").press("Enter")
    request = sent(page, service)
    assert (request["positions"][1]["expiry"], request["positions"][1]["multiplier"]) == ("2028-04-03", 100)
    assert (request["model"]["type"], len(request["market"]["assets"])) == ("copula", 2)
    assert request["market"]["rate"] == 0.041
    expect(page.get_by_role("region", name="Warnings")).to_contain_text("book.csv: Options with no exercise style")


def sent(page, service):
    return service.client.get(f"/v1/jobs/{shown_job(page, service)['id']}/request").json()


def test_every_history_is_read_and_reconciled_before_a_run_that_prints_on_one_sheet(page, service):
    page.goto(service.url)
    page.get_by_role("tab", name="Files").click()
    page.get_by_label("Other options").fill("replay=2025-03-03:2025-04-08")
    button(page, "Use sample files").click()
    read = page.get_by_role("group", name="What was read")
    expect(read).to_contain_text("9 rows: the file has 7,034,160 USD")
    expect(read).to_contain_text("7 asset, 3 implied vol, 6 rate")
    button(page, "Remove Implied volatilities").click()
    expect(read).to_contain_text("7 asset, 6 rate")
    page.get_by_label("Implied volatilities file").set_input_files(EXAMPLES / "implied-vols.csv")
    button(page, "Run").click()
    result = shown_job(page, service)["result"]
    assert {move["type"] for move in result["risk"][0]["tail_moves"]} == {"asset", "implied_vol", "rate"}
    assert len(result["scenarios"]) == 1
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1


def test_a_workbook_is_backtested(page, service, tmp_path):
    workbook = openpyxl.Workbook()
    for row in (("Symbol", "Quantity"), ("ALDR", 100)):
        workbook.active.append(row)
    workbook.save(tmp_path / "desk.xlsx")
    page.goto(service.url)
    page.get_by_role("tab", name="Files").click()
    page.get_by_label("Positions file").set_input_files(tmp_path / "desk.xlsx")
    page.get_by_label("Prices file").set_input_files(EXAMPLES / "prices.csv")
    page.get_by_role("combobox", name="Measure").select_option("A backtest")
    page.get_by_label("Other options").fill("window=250")
    button(page, "Run").click()
    request = sent(page, service)
    assert (request["kind"], request["window"], request["positions"][0]["quantity"]) == ("backtest", 250, 100)
    expect(page.locator(".verdict")).to_be_visible()


def test_the_sample_loans(page, service):
    page.goto(service.url)
    page.get_by_role("tab", name="Files").click()
    page.get_by_role("combobox", name="Book").select_option("credit")
    button(page, "Use sample files").click()
    expect(page.get_by_role("group", name="What was read")).to_contain_text("150 obligor")
    button(page, "Run").click()
    assert shown_job(page, service)["label"] == "loans.csv"


def tried(page, service):
    """The what-if that the form sends, once its changes are seen to be on the page."""
    with page.expect_response("**/v1/jobs") as reply:
        button(page, "Try it").click()
    job = service.ended(reply.value.json()["id"])
    risk = job["result"]["trades"][0]["risk"][-1]
    cells = page.get_by_role("group", name="Changes").locator("tbody tr").last.locator("td")
    for cell, estimate in ((cells.first, risk["cvar_change"]), (cells.last, risk["cvar"])):
        assert number(cell.inner_text()) == pytest.approx(estimate["value"], abs=estimate["std_error"] / 5)
    return job, service.client.get(f"/v1/jobs/{job['id']}/request").json()["trades"][0]


def test_a_typed_trade_changes_var_and_has_a_page_of_its_own(page, service, finished):
    page.goto(f"{service.url}/#/jobs/{finished['id']}")
    page.get_by_role("combobox", name="Trade").select_option("Any, as JSON")
    page.get_by_label("The positions to add").fill('{"type": "stock", "asset": "NEW", "quantity": 1}')
    button(page, "Try it").click()
    expect(page.get_by_role("alert")).to_contain_text("asset: ")
    page.get_by_role("combobox", name="Trade").select_option("European put")
    page.get_by_label("Units").fill("-300")
    page.get_by_label("Strike").fill("90")
    job, trade = tried(page, service)
    assert {"option": "put", "quantity": -300, "strike": 90, "expiry": 0.25}.items() <= trade["positions"][0].items()

    page.goto(f"{service.url}/#/jobs/{job['id']}")
    expect(page.get_by_role("region", name=trade["label"], exact=True)).to_contain_text("CVaR 99%")
    saved = [float(row["value"]) for row in csv_rows(page) if row["measure"] == "var_change"]
    assert saved == [risk["var_change"]["value"] for risk in job["result"]["trades"][0]["risk"]]
    page.get_by_role("link", name=f"Job {finished['id'][:8]}").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)


def test_a_new_loan_takes_the_loadings_of_a_group(page, service):
    run_example(page, service, "Loan book")
    obligors = json.loads((EXAMPLES / "credit.json").read_text())["obligors"]
    peer = next(each for each in obligors if each["group"] == obligors[-1]["group"])
    page.get_by_label("Exposure").fill("250000")
    page.get_by_label("PD, %").fill("2.1")
    page.get_by_role("combobox", name="Loadings as in").select_option(peer["group"])
    [loan] = tried(page, service)[1]["obligors"]
    assert {"exposure": 250_000, "pd": 0.021, "lgd": 0.45, "loadings": peer["loadings"]}.items() <= loan.items()


def test_methods_side_by_side(page, service, finished):
    page.goto(f"{service.url}/#/jobs/{finished['id']}")
    page.get_by_role("link", name="Compare methods").click()
    page.get_by_label("Samples for each").fill("20000")
    button(page, "Run comparison").click()
    table = page.get_by_role("group", name="CVaR 99% by method")
    expect(table.get_by_role("rowheader")).to_have_text(["auto", "crude", "twist"])
    for row, job_id in zip(table.locator("tbody tr").all(), page.url.rpartition("/")[2].split(","), strict=True):
        result = service.job(job_id)["result"]
        cvar, cells = result["risk"][1]["cvar"], row.locator("td").all_inner_texts()
        assert number(cells[0]) == pytest.approx(cvar["value"], abs=cvar["std_error"] / 5)
        assert number(cells[3].rstrip("×")) == pytest.approx(cvar["variance_reduction"], rel=0.05)
        assert number(cells[4]) == result["run"]["samples"] == pytest.approx(20_000, rel=0.05)
        assert re.fullmatch(r"[\d.]+ m?s", cells[5])
