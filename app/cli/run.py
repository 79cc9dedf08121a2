"""`tailgauge run`: its flags. The work is imported when it starts, so that `--help` answers at once."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])
_CSV = {"type": click.Path(exists=True, dir_okay=False, allow_dash=True), "metavar": "CSV"}


def _flag(name: str, text: str, *aliases: str, **settings: Any) -> Callable[[_Command], _Command]:
    settings.setdefault("envvar", "TAILGAUGE_" + name.upper().replace("-", "_"))
    return click.option(f"--{name}", *aliases, help=text, **settings)


def _choice(*values: str) -> dict[str, Any]:
    return {"type": click.Choice(values, case_sensitive=False)}


@click.command(short_help="Run one request, here or on a service.")
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@_flag("positions", "A market book.", **_CSV)
@_flag("prices", "Daily prices, to fit the market to.", **_CSV)
@_flag("obligors", "A loan book.", **_CSV)
@_flag("url", "Run on this service, not in this process.", metavar="URL")
@_flag("api-key", "The service's key.", metavar="KEY")
@_flag("json", "Print the result as JSON.", is_flag=True)
@_flag("print-request", "Print the request as it would run, and stop.", is_flag=True)
@_flag("threads", "For a run in this process. Default: one per core.", type=click.IntRange(1, 1024), metavar="N")
@_flag("level", "For VaR and CVaR, such as 0.99. Repeatable.", "--levels", multiple=True, metavar="P[,P]")
@_flag("threshold", "A loss x for P(L > x). Repeatable.", multiple=True, type=float, metavar="X")
@_flag("confidence", "Of the intervals (0.95).", type=float, metavar="P")
@_flag("contributions/--no-contributions", "Split CVaR by group.", default=None, envvar="TAILGAUGE_CONTRIBUTIONS")
@_flag("method", "auto, crude, twist, ...", metavar="NAME")
@_flag("precision", "Run until intervals are within this share (0.005).", "--relative-error", type=float, metavar="E")
@_flag("samples", "Or evaluate the loss about this often.", type=float, metavar="N")
@_flag("max-seconds", "End the run early (60).", type=float, metavar="S", envvar="TAILGAUGE_RUN_MAX_SECONDS")
@_flag("seed", "The same seed gives the same numbers.", type=int, metavar="N")
@_flag("label", "A name for the job.")
@_flag("days", "The horizon (10 with no request file).", type=float, metavar="N")
@_flag("rate", "The interest rate, such as 0.04.", type=float, metavar="R")
@_flag("as-of", "Today, for expiry dates. Default: the last date of the prices.", metavar="YYYY-MM-DD")
@_flag("model", "The model to fit to the prices.", **_choice("normal", "student_t", "copula"))
@_flag("volatility", "How to fit volatilities.", **_choice("sample", "ewma"))
@_flag("decay", "Of the ewma weights (0.94).", type=float, metavar="D")
@_flag("periods-per-year", "For prices that are not daily.", type=float, metavar="N")
@_flag("exercise", "For options whose row gives no style.", **_choice("european", "american"))
@_flag("multiplier", "For options whose row gives none.", type=float, metavar="N")
@_flag("lgd", "For obligors whose row gives none.", type=float, metavar="SHARE")
@_flag("sector-correlation", "Between sectors' factors (0.5).", type=float, metavar="C")
@_flag("column", "Read a field from this column. Repeatable.", multiple=True, metavar="FIELD:HEADER")
@_flag("percent", "A field whose numbers are percentages. Repeatable.", multiple=True, metavar="FIELD")
@_flag("encoding", "Of the CSV files, such as cp1251.", metavar="NAME")
@_flag("decimal", "The CSV files' decimal mark.", **_choice("point", "comma"))
@_flag("date-order", "The order within the CSV files' dates.", **_choice("dmy", "mdy", "ymd"))
def run(**given: Any) -> None:
    """Run the JSON request in FILE (- for standard input), CSV files, or both. Flags override the file.

    \b
      tailgauge run examples/options.json --level 0.999
      tailgauge run --positions book.csv --prices prices.csv --model copula
      tailgauge run --obligors loans.csv --level 0.999 --json

    Each flag has a variable, such as TAILGAUGE_API_KEY for --api-key; that of --max-seconds is
    TAILGAUGE_RUN_MAX_SECONDS.

    Exits with 2 for bad input, and with 1 when a run or the service fails.
    """
    from app.cli.run_main import main

    main({name: value for name, value in given.items() if value is not None and value != ()})
