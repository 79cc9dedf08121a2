"""`tailgauge run`: from files and flags to a request, and from its result to the terminal."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import engine._run
from app.cli import main
from app.cli.run_display import rounded
from app.dashboard import EXAMPLES
from tests import jobs
from tests.books import stock
from tests.services import environment, free_port, until

COMMAND = [sys.executable, "-m", "app.cli"]
BOOK = ["--positions", EXAMPLES / "positions.csv", "--prices", EXAMPLES / "prices.csv"]


def run(*arguments, stdin=None, env=None, command="run"):
    clean = {name: None for name in os.environ if name.startswith("TAILGAUGE_")} | {"COLUMNS": "120"}
    text = json.dumps(stdin) if isinstance(stdin, dict) else stdin
    return CliRunner().invoke(main, [command, *map(str, arguments)], text, clean | (env or {}), catch_exceptions=False)


def printed(*arguments, **options):
    outcome = run(*arguments, **options)
    assert outcome.exit_code == 0, outcome.output
    return json.loads(outcome.stdout)


def test_help_loads_no_numerical_library():
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "run", "--help"], capture_output=True, text=True, check=True
    )
    assert "--precision" in ended.stdout
    loaded = set(re.findall(r"\| +(\w+)", ended.stderr))
    assert "click" in loaded
    assert not loaded & {"numba", "numpy", "scipy", "fastapi", "pydantic"}


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.json")), ids=lambda path: path.stem)
def test_every_example_reaches_its_precision(example):
    result = printed(example, "--json")
    assert {warning["code"] for warning in result["warnings"]} <= {"vega_not_counted"}
    estimates = [risk["cvar"] for risk in result["risk"] or ()] + [(result["event"] or {}).get("probability")]
    assert any(estimates) or result["scenarios"] or result["backtest"]
    for estimate in filter(None, estimates):
        assert estimate["ci"] == pytest.approx([estimate["value"]] * 2, rel=0.011)


def test_one_stock_from_files_has_the_lognormal_var(tmp_path):
    (tmp_path / "book.csv").write_text("Ticker;Qty\naldr;1 000\n")
    history = np.loadtxt(EXAMPLES / "prices.csv", delimiter=",", skiprows=1, usecols=1)
    deviation = np.diff(np.log(history)).std(ddof=1) * np.sqrt(5)
    exact = 1_000 * history[-1] * -np.expm1(deviation * stats.norm.ppf(0.001))
    flags = ["--days=5", "--level=99.9%", "--seed=1", "--json"]
    result = printed("--positions", tmp_path / "book.csv", *BOOK[2:], *flags)
    var = result["risk"][0]["var"]
    assert var["value"] == pytest.approx(exact, abs=4 * var["std_error"] + 1e-5 * exact)
    assert result["present_value"] == pytest.approx(1_000 * history[-1])


def test_a_book_of_stocks_and_options_under_a_fitted_copula():
    output = run(*BOOK, "--model=copula", "--level=0.99", "--precision=0.02", "--seed=1").stdout

    def figure(name):
        return float(re.search(rf"^{name} +(-?[\d,]+)", output, re.MULTILINE)[1].replace(",", ""))

    assert "copula model with" in output
    assert 0 < figure("VaR 99%") < figure("CVaR 99%")
    assert figure("Core holdings") > 0
    assert sum(map(float, re.findall(r"(-?[\d.]+)%$", output, re.MULTILINE))) == pytest.approx(100, abs=0.3)
    assert "interest rate of 0: set --rate" in output


def test_stress_flags_and_a_replay_move_one_stock_as_they_say():
    rows = [line.split(",")[:2] for line in (EXAMPLES / "prices.csv").read_text().split()[1:]]
    (first, before), (last, after), (_, spot) = rows[10], rows[50], rows[-1]
    flags = ["--stress=ALDR=-20%", f"--replay={first}:{last}", "--json"]
    result = printed("--positions=-", *BOOK[2:], *flags, stdin="Ticker,Qty\nALDR,10")
    losses = sorted(scenario["loss"] / (10 * float(spot)) for scenario in result["scenarios"])
    assert losses == pytest.approx(sorted([0.2, 1 - float(after) / float(before)]))


def test_a_backtest_from_files_counts_the_days_past_the_third_worst_of_a_window():
    losses = -np.diff(np.log(np.loadtxt(EXAMPLES / "prices.csv", delimiter=",", skiprows=1, usecols=1)))
    exceptions = sum(losses[day] > np.sort(losses[day - 100 : day])[-3] for day in range(100, len(losses)))
    flags = ["--positions=-", *BOOK[2:], "--window=100", "--volatility=sample", "--level=0.975"]
    output = run(*flags, stdin="Ticker,Qty\nALDR,10", command="backtest").stdout
    assert re.search(rf"^Exceptions +{exceptions}$", output, re.MULTILINE)


def test_a_backtest_of_a_file_of_forecasts_takes_a_loss_for_a_negative_profit():
    text = "Date,VaR,P&L\n2026-03-02,100,-130\n2026-03-03,100,150\n2026-03-04,100,-90"
    [level] = printed("--series=-", "--level=0.99", "--json", stdin=text, command="backtest")["backtest"]
    assert (level["days"], level["exception_dates"]) == (3, ["2026-03-02"])


def test_a_what_if_is_the_book_with_the_trade_here_and_on_a_service(tmp_path, service):
    (tmp_path / "two.json").write_text(
        json.dumps({"trades": [{"label": "[red]out", "positions": [stock("ALDR", -12_000)]}] * 2})
    )
    flags = [*BOOK, "--model", "historical", "--seed", 1, "--level", 0.99]
    trades = ["--what-if", EXAMPLES / "order.csv", "--what-if", tmp_path / "two.json"]
    result = printed(*flags, *trades, "--json")
    assert [trade["label"] for trade in result["trades"]] == ["order.csv", "[red]out", "[red]out"]
    book = printed(*flags, "--print-request")
    after = printed("-", "--json", stdin=book | {"positions": [*book["positions"], stock("ALDR", -12_000)]})["risk"][0]
    assert result["trades"][1]["risk"][0]["cvar"]["value"] == pytest.approx(after["cvar"]["value"], rel=1e-12)
    assert printed(*flags, *trades, "--json", "--url", service.url)["trades"] == result["trades"]
    assert "With [red]out" in run(*flags, *trades).stdout


@pytest.mark.parametrize(
    ("book", "name", "text", "message"),
    [
        (
            "options",
            "t.json",
            '{"positions": [{"type": "stock", "asset": "NEW", "quantity": 1}]}',
            "t.json /positions/0/asset",
        ),
        ("options", "t.json", '{"trades": [{"positions": []}]}', "t.json /trades/0/positions"),
        ("options", "t.csv", "symbol,quantity\nNEW,5", "no asset 'NEW'"),
        ("credit", "t.csv", "exposure,pd\n5,0.1", "give new loans in JSON"),
        ("path", "t.json", "{}", "--what-if: Trades are added to a book"),
    ],
)
def test_a_bad_trade_is_refused_with_its_file(tmp_path, book, name, text, message):
    (tmp_path / name).write_text(text)
    outcome = run(EXAMPLES / f"{book}.json", "--what-if", tmp_path / name)
    assert outcome.exit_code == 2
    assert message in outcome.output


def test_a_plain_run_loads_neither_scipys_statistics_nor_numbas_compiler():
    """Each would add a third to the command's time. The first run may have to compile."""
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "run", EXAMPLES / "options.json", "--seed=1"]
    for _ in range(2):
        if "Compiling" not in (ended := subprocess.run(command, capture_output=True, text=True, check=True)).stderr:
            break
    assert not re.findall(r"\| +(scipy\.stats|scipy\.optimize|numba\.np\.linalg)\n", ended.stderr)


def test_a_file_of_ratings_gives_the_pds(tmp_path):
    (tmp_path / "scale.csv").write_text("Rating,PD\nBBB,0.2%\nBB,1%")
    flags = ["--obligors=-", "--ratings", tmp_path / "scale.csv", "--lgd=0.5", "--print-request"]
    request = printed(*flags, stdin="EAD,Rating\n100,BB\n200,BBB+")
    assert [obligor["pd"] for obligor in request["obligors"]] == [0.01, 0.002]


def test_loans_from_standard_input():
    result = printed("--obligors=-", "--precision=0.05", "--json", stdin="EAD;PD;LGD\n1000,5;2%;50%\n200;1%;40%\n")
    assert result["expected_loss"] == pytest.approx(10.805)
    assert "Basel" in result["warnings"][0]["message"]


def test_flags_and_variables_override_the_file():
    flags = ["--print-request", "--level=0.9,0.95", "--level=99.9%", "--method=auto", "--precision=0.1"]
    sent = jobs.request(simulation={"method": "crude", "stratify": "direction", "samples": 2_000})
    request = printed(*flags, stdin=sent, env={"TAILGAUGE_SEED": "7"})
    assert (request["measures"]["levels"], request["measures"]["thresholds"]) == ([0.9, 0.95, 0.999], [300])
    simulation = request["simulation"]
    assert (simulation["method"], simulation["relative_error"], simulation["seed"]) == ("auto", 0.1, 7)
    assert not simulation.keys() & {"samples", "stratify"}


def test_a_fit_keeps_what_prices_cannot_tell():
    market = printed(EXAMPLES / "options.json", *BOOK[2:], "--print-request")["market"]
    [cedar] = [asset for asset in market["assets"] if asset["id"] == "CEDR"]
    last_prices = (EXAMPLES / "prices.csv").read_text().split()[-1].split(",")
    assert (market["rate"], cedar["dividend_yield"], cedar["spot"]) == (0.04, 0.02, float(last_prices[3]))


@pytest.mark.parametrize(
    ("arguments", "stdin", "message"),
    [
        (["-"], '{"kind": "market",\n  oops}', "line 2"),
        (["--seed=1"], '{"kind": "market",\n  oops}', "line 2"),
        (["--seed=1"], "[]", "must be an object"),
        (["--level=99"], jobs.request(), "/measures/levels/0: 99 looks like a percentage"),
        (["--level=high"], jobs.request(), "'high' is not a number"),
        (["--precision=nan"], jobs.request(), "/simulation/relative_error"),
        (["--samples=5000", "--precision=0.1"], jobs.request(), "one budget"),
        (["--model=copula"], jobs.request(), "--model applies to the file of --prices"),
        (BOOK[:2], None, "need each other"),
        (["--positions=-", *BOOK[2:]], "ticker,qty\nALDR,many", "standard input: Row 2, column 'qty'"),
        (["--positions=-", *BOOK[2:]], "ticker;qty\nALDR;1.250", "Set --decimal to point or comma"),
        (["--positions=-", *BOOK[2:]], "ticker,qty\nNONE,1", "The histories have no prices for 'NONE'"),
        (["--obligors=-", "--lgd=45"], "ead,pd\n1,0.1", "--lgd"),
        (["absent.json"], None, "does not exist"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(arguments, stdin, message):
    outcome = run(*arguments, stdin=stdin)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_compiling_is_announced_and_not_timed(monkeypatch):
    """The run meets a new kernel, and the engine's clock jumps by an hour while that compiles."""
    expected, fresh, prepare = printed("--json", stdin=jobs.request()), numba.njit(lambda: 0), engine._run.prepare
    monkeypatch.setattr(engine._run, "prepare", lambda request: (fresh(), prepare(request))[1])
    clock = SimpleNamespace(perf_counter=lambda: time.perf_counter() + 3_600 * len(fresh.signatures))
    monkeypatch.setattr("engine.sampling.loop.time", clock)
    first, second = (run("--json", stdin=jobs.request()) for _ in range(2))
    assert (first.stderr.count("Compiling"), second.stderr) == (1, "")
    result = json.loads(first.stdout)
    assert jobs.numbers(result) == jobs.numbers(expected)
    assert result["run"]["seconds"] < 3_600


def test_names_cannot_steer_the_terminal():
    name = "[red]x[/red]\x1b[2J"
    request = jobs.request(label=name, measures={"levels": [0.9], "contributions": True})
    request["positions"][0]["group"] = name
    output = run(stdin=request).stdout
    assert output.count("[red]x[/red]?[2J") == 2
    assert "\x1b" not in output


@pytest.mark.parametrize(
    ("value", "half_width", "text"),
    [
        (1234567.8, 2345, "1,234,600"),
        (-0.123456, 0.0012, "-0.1235"),
        (1.23456e-7, 2e-9, "1.235e-7"),
        (0, 1e-6, "0"),
        (250, 0, "250"),
    ],
)
def test_a_number_is_rounded_to_its_precision(value, half_width, text):
    assert rounded(value, half_width) == text


def test_a_service_gives_the_same_numbers_and_messages(service):
    here, there = (printed("--json", *flags, stdin=jobs.request()) for flags in ([], ["--url", service.url]))
    assert jobs.numbers(here) == jobs.numbers(there)
    bad = jobs.request(horizon={"days": -1})
    [fault] = service.client.post("/v1/jobs", json=bad).json()["errors"]
    assert run(stdin=bad).stderr == f"Error: {fault['pointer']}: {fault['detail']}\n"


def test_a_service_that_is_down_exits_with_1():
    outcome = run(f"--url=127.0.0.1:{free_port()}", stdin=jobs.request())
    assert outcome.exit_code == 1
    assert "cannot be reached" in outcome.stderr


def _interrupt_at_progress(request_file: Path, *flags: str) -> int:
    """Run on a terminal, press Ctrl-C once the bar shows a share, and give the exit code."""
    screen, terminal = pty.openpty()
    arguments = [*COMMAND, "run", str(request_file), *flags]
    # Tests started in the background ignore SIGINT, as their children would. A handler resets to the default on exec.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(arguments, stdout=terminal, stderr=terminal, env=environment(TERM="xterm"))
    signal.signal(signal.SIGINT, inherited)
    with process:
        os.close(terminal)
        try:
            shown = b""
            while not re.search(rb"Simulating.*\d%", shown):
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            return process.wait(60)
        finally:
            process.kill()
            os.close(screen)


def test_long_work_shows_a_bar_and_stops_at_ctrl_c(tmp_path):
    (tmp_path / "long.json").write_text(json.dumps(jobs.endless()))
    assert _interrupt_at_progress(tmp_path / "long.json") == 130


def test_ctrl_c_cancels_the_job_on_a_service(tmp_path, service):
    (tmp_path / "long.json").write_text(json.dumps(jobs.endless(label="interrupted")))
    assert _interrupt_at_progress(tmp_path / "long.json", "--url", service.url) == 130
    [job] = [job for job in service.client.get("/v1/jobs").json()["jobs"] if job["label"] == "interrupted"]
    assert until(lambda: service.job(job["id"])["status"] == "canceled")
