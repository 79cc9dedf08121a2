"""The flags of `run` and `backtest`. The work is imported when it starts, so that `--help` answers at once."""

import atexit
import gc
from pathlib import Path
from typing import Any

import click

from app.cli.options import Decorator, together, variable_of

_PATH = click.Path(exists=True, dir_okay=False, allow_dash=True)
_FILE: dict[str, Any] = {"type": _PATH, "metavar": "FILE"}
_OBJECTS_PER_COLLECTION = 1_000_000  # imports and books are many objects and little garbage
_DATES = "FIRST:LAST"


def _flag(name: str, text: str, *aliases: str, **settings: Any) -> Decorator:
    settings.setdefault("envvar", variable_of(name))
    return click.option(f"--{name}", *aliases, help=text, **settings)


def _repeatable(name: str, text: str, *aliases: str, **settings: Any) -> Decorator:
    return _flag(name, f"{text} Repeatable.", *aliases, multiple=True, **settings)


def _choice(*values: str) -> dict[str, Any]:
    return {"type": click.Choice(values, case_sensitive=False)}


def _number(metavar: str) -> dict[str, Any]:
    return {"type": float, "metavar": metavar}


def _chart_path(context: click.Context, flag: click.Parameter, path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.BadParameter("End its name with .png, .svg or .pdf.")
    if path and not path.parent.is_dir():
        raise click.BadParameter("Its folder does not exist.")
    return path


_CHART: dict[str, Any] = {"type": click.Path(dir_okay=False, writable=True, path_type=Path), "callback": _chart_path}
_FILES = together(
    click.argument("file", required=False, type=_PATH),
    _flag("positions", "A market book, as CSV or .xlsx.", **_FILE),
    _repeatable("prices", "Daily prices.", **_FILE),
    _repeatable("returns", "Daily returns.", **_FILE),
    _repeatable("implied-vols", "Daily implied volatilities.", **_FILE),
    _repeatable("yields", "Daily yields by tenor.", metavar="[CCY=]FILE"),
    _repeatable("fx", "Daily exchange rates.", **_FILE),
)
_JOB = together(
    _flag("url", "Run on this service, not in this process.", metavar="URL"),
    _flag("api-key", "The service's key.", metavar="KEY"),
    _flag("json", "Print the result as JSON.", is_flag=True),
    _flag("chart", "Save the tail curve, or a backtest's chart, as .png, .svg or .pdf.", **_CHART),
    _flag("print-request", "Print the request as it would run, and stop.", is_flag=True),
    _flag("threads", "For a run in this process. Default: one per core.", type=click.IntRange(1, 1024), metavar="N"),
    _repeatable("level", "For VaR and CVaR, such as 0.99.", "--levels", metavar="P[,P]"),
    _flag("confidence", "Of the intervals, or of a backtest's tests (0.95).", **_number("P")),
    _flag("precision", "Run until intervals are within this share.", "--relative-error", **_number("E")),
    _flag("samples", "Or evaluate the loss about this often.", **_number("N")),
    _flag("max-seconds", "End the run early.", **_number("S"), envvar="TAILGAUGE_RUN_MAX_SECONDS"),
    _flag("seed", "The same seed gives the same numbers.", type=int, metavar="N"),
    _flag("label", "A name for the job."),
)
_FIT = together(
    _flag("days", "The horizon: 10 with no request file, and 1 in a backtest.", **_number("N")),
    _flag("rate", "The interest rate, such as 0.04.", **_number("R")),
    _flag("as-of", "Today, for expiry dates. Default: the last date of the files.", metavar="YYYY-MM-DD"),
    _flag("model", "The model to fit to the histories.", **_choice("normal", "student_t", "copula", "historical")),
    _flag("volatility", "ewma weighs recent days more, and filters a history.", **_choice("sample", "ewma")),
    _flag("decay", "Of the ewma weights (0.94).", **_number("D")),
    _flag("age-decay", "Weigh historical scenarios by age, such as 0.99.", **_number("D")),
    _flag("window", "Fit so many returns: all, or 500 in a backtest.", type=int, metavar="N"),
    _flag("period", "Use only the history between these dates.", metavar=_DATES),
    _flag("periods-per-year", "For prices that are not of 252 days a year.", **_number("N")),
    _flag("currency", "Of the results.", metavar="CCY"),
    _flag("fx-per", "The exchange rates are units per one of this.", metavar="CCY"),
    _flag("fx-in", "The exchange rates are prices in this.", metavar="CCY"),
    _flag("vol-tenor", "Of the implied volatilities, in years (0.25).", **_number("T")),
    _flag("vol-power", "Their moves fall with an option's life to this power (0.5).", **_number("P")),
    _repeatable("vol-series", "The volatility series of one asset, or of all others.", metavar="[ASSET=]SERIES"),
    _flag("yield-type", "What the yields are (par).", **_choice("par", "annual_par", "zero")),
    _flag("yield-unit", "Their unit (percent).", **_choice("percent", "fraction", "bp")),
    _flag("returns-as", "What the returns are (simple).", **_choice("simple", "percent", "log", "gross")),
)
_READING = together(
    _flag("exercise", "For options whose row gives no style.", **_choice("european", "american")),
    _flag("multiplier", "For options whose row gives none.", **_number("N")),
    _repeatable("contract-size", "The multiplier of one asset's contracts.", metavar="NAME=N"),
    _flag("nav", "The value of which weights are shares.", **_number("AMOUNT")),
    _repeatable("read-as", "What a type, side or symbol means, or skip.", metavar="TEXT=MEANING"),
    _flag("accept-gaps", "Go on where the file contradicts our reading of it.", is_flag=True, default=None),
    _repeatable("table", "Read this table or sheet.", metavar="[prices:]NAME"),
    _repeatable("column", "Read a field from this column.", metavar="FIELD:HEADER"),
    _repeatable("percent", "A field whose numbers are percentages.", metavar="FIELD"),
    _flag("encoding", "Of the CSV files, such as cp1251.", metavar="NAME"),
    _flag("decimal", "The CSV files' decimal mark.", **_choice("point", "comma")),
    _flag("date-order", "The order within the files' dates.", **_choice("dmy", "mdy", "ymd")),
)


@click.command(short_help="Run one request, here or on a service.")
@_FILES
@_flag("obligors", "A loan book.", **_FILE)
@_JOB
@_repeatable("threshold", "A loss x for P(L > x).", **_number("X"))
@_flag("contributions/--no-contributions", "Split CVaR by group.", default=None)
@_flag("tail-moves", "Show the mean moves beyond each VaR.", is_flag=True, default=None)
@_repeatable("stress", "A scenario, such as ALDR=-20%,USD.10y=0.01.", metavar="ID=MOVE[,...]")
@_flag("others", "In those, what is not named stays or follows.", **_choice("fixed", "expected"))
@_repeatable("replay", "A scenario of the moves between two dates.", metavar=_DATES)
@_repeatable("what-if", "A trade to try on the book: positions as CSV or .xlsx, or JSON.", **_FILE)
@_flag("method", "auto, crude, twist, ...", metavar="NAME")
@_FIT
@_flag("lgd", "For obligors whose row gives none.", **_number("SHARE"))
@_flag("sector-correlation", "Between sectors' factors (0.5).", **_number("C"))
@_flag("ratings", "A table from ratings to PDs.", **_FILE)
@_repeatable("rating-pd", "Or one rating's PD.", metavar="RATING=PD")
@_READING
def run(**given: Any) -> None:
    """Run the JSON request in FILE (- for standard input), files of holdings and histories, or both.

    \b
      tailgauge run examples/options.json --level 0.999
      tailgauge run --positions book.csv --prices prices.csv --model copula
      tailgauge run --positions book.csv --prices prices.csv --replay 2020-02-19:2020-03-23
      tailgauge run --positions book.csv --prices prices.csv --what-if order.csv
      tailgauge run --obligors loans.csv --level 0.999 --json

    Flags override the file. Each has a variable, such as TAILGAUGE_API_KEY for --api-key; that of --max-seconds is
    TAILGAUGE_RUN_MAX_SECONDS.

    Exits with 2 for bad input, and with 1 when a run or the service fails.
    """
    _start(given)


@click.command(short_help="Count how often a book's VaR would have been exceeded.")
@_FILES
@_flag("series", "Or test forecasts of your own: columns of date, VaR, CVaR, and loss or P&L.", **_FILE)
@_JOB
@_FIT
@_READING
def backtest(**given: Any) -> None:
    """Forecast today's book on each past day, from the days before it, and test the forecasts against the losses.

    \b
      tailgauge backtest --positions book.csv --prices prices.csv --implied-vols vols.csv
      tailgauge backtest --positions bonds.csv --yields yields.csv --model student_t
      tailgauge backtest --series forecasts.csv --level 0.99

    The default model is historical with ewma: filtered historical simulation. Flags and exit codes are as for run.
    """
    _start(given | {"kind": "backtest"})


def _start(given: dict[str, Any]) -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # or the interpreter would go through them all as it exits
    from app.cli.run_main import main

    main({name: value for name, value in given.items() if value is not None and value != ()})
