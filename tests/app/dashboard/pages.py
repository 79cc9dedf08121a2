"""Finding things on the dashboard's pages."""

import csv

import pytest
from playwright.sync_api import expect

MARKUP = '<img src=x onerror="throw 1"><b>desk</b>'
FORMULA = '=HYPERLINK("x"),1'


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def shown_job(page, service):
    expect(page.get_by_role("region", name="What was run")).to_be_visible()
    return service.job(page.url.rpartition("/")[2])


def number(text):
    return float(text.replace(",", "").replace("−", "-"))


def assert_tile_shows(page, name, estimate):
    tile = page.get_by_role("region", name=name, exact=True)
    slack = (estimate["ci"][1] - estimate["ci"][0]) / 40 + 1e-7 * estimate["value"]  # half of the last digit shown
    assert number(tile.locator(".figure").inner_text()) == pytest.approx(estimate["value"], abs=slack)
    ends = tile.locator(".range-text").inner_text().split(" to ")
    assert list(map(number, ends)) == pytest.approx(estimate["ci"], abs=slack)


def run_example(page, service, title):
    page.goto(service.url)
    button(page, f"Run {title}").click()
    return shown_job(page, service)["result"]


def download(page, name):
    with page.expect_download() as saved:
        button(page, f"Download {name}").click()
    return saved.value.path().read_text("utf-8-sig")


def csv_rows(page):
    return list(csv.DictReader(download(page, "CSV").splitlines()))
