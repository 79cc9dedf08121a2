"""What `tailgauge run` does with its flags."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click
from pydantic_core import to_json
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from app.cli.run_display import printable, show_result, show_warnings
from app.cli.run_files import Flags
from app.cli.run_request import build_request
from app.cli.run_trades import build_what_if
from engine.spec import InvalidRequest, Limits, Request, Result, WhatIfRequest, parse_request
from engine.spec.result import Notice

_BAD_INPUT = 2
_INTERRUPTED = 130
_COMPILING = "Compiling kernels for this CPU. That can take a minute, on the first run of this kind only."
# The service's limits protect it from its clients. A run in this process has no one to be protected from.
_NO_LIMITS = Limits(
    max_body_mb=2**20,
    max_assets=10**5,
    max_positions=10**9,
    max_obligors=10**9,
    max_contributions=10**9,
    max_seconds=1e9,
    max_factors=10**6,
    max_cash_flows=10**10,
    max_scenarios=10**6,
    max_days=10**8,
)


def main(flags: Flags) -> None:
    errors = Console(stderr=True, highlight=False)
    warnings: list[Notice] = []
    try:
        body, warnings, read = build_request(flags, _NO_LIMITS)
        request, what_if = parse_request(body, _NO_LIMITS), None
        if "what_if" in flags:
            what_if, found = build_what_if(flags, request, _NO_LIMITS)
            warnings += found
        if flags["print_request"]:
            click.echo(request.model_dump_json(indent=2, exclude_none=True).encode())
            show_warnings(errors, warnings)
            return
        result, answer = _run(body, request, what_if, flags, errors)
    except InvalidRequest as invalid:
        show_warnings(errors, warnings)
        for fault in invalid.faults:
            click.echo(printable(f"Error: {fault.pointer}{': ' if fault.pointer else ''}{fault.detail}"), err=True)
        sys.exit(_BAD_INPUT)
    except KeyboardInterrupt:
        click.echo("Canceled.", err=True)
        sys.exit(_INTERRUPTED)
    result.warnings[:0] = warnings
    if answer:
        result.trades, result.warnings = answer.trades, result.warnings + answer.warnings
    title = _title(request)
    if flags["json"]:
        click.echo(to_json(result.model_dump() | ({"read": read} if read else {}), indent=2, inf_nan_mode="null"))
    else:
        show_result(Console(highlight=False), result, title, read)
    if "chart" in flags:
        _save_chart(flags["chart"], result, title)


def _save_chart(path: Path, result: Result, title: str) -> None:
    """After the result is printed, so that a failure loses nothing."""
    from app.cli.run_chart import save_chart

    try:
        if not save_chart(path, result, title):
            raise click.ClickException("--chart: The result has no tail curve or backtest to draw.")
    except OSError as error:
        raise click.ClickException(printable(f"--chart: {path} was not saved: {error.strerror}.")) from None


def _run(
    body: bytes, request: Request, what_if: WhatIfRequest | None, flags: Flags, errors: Console
) -> tuple[Result, Result | None]:
    """The results of the request, and of the what-if on it."""
    with _progress_bar(errors, "Waiting" if "url" in flags else "Preparing") as on_progress:
        if "url" in flags:
            from app.cli.run_remote import run_on_service

            post = partial(run_on_service, url=flags["url"], api_key=flags.get("api_key"), on_progress=on_progress)
            result, job_id = post(body)
            trades = what_if and what_if.model_copy(update={"job": job_id}).model_dump_json(exclude_none=True)
            return result, post(trades.encode())[0] if trades else None
        from app.cli.run_local import run_here, what_if_here
        from worker.cores import cores

        threads = flags.get("threads") or cores()
        result = run_here(request, threads, on_progress, lambda: errors.print(_COMPILING, soft_wrap=True))
        return result, what_if_here(what_if, request, result, threads) if what_if else None


def _title(request: Request) -> str:
    if request.kind == "what_if":
        return " | ".join(filter(None, [request.label, f"what-if on job {request.job}"]))
    dof = getattr(getattr(request, "model", None), "dof", None)
    model = f"{request.kind}, {request.model_type} model" + (f" with {dof:g} degrees of freedom" if dof else "")
    if request.kind == "backtest":
        filtered = ", ewma" * (request.model.volatility == "ewma")
        model = "backtest" if request.series else f"{model}{filtered}, window of {request.window:,} days"
    horizon = None
    if request.kind != "credit" and not (request.kind == "backtest" and request.series):
        horizon = f"{request.horizon.days:g}-day horizon"
    return " | ".join(filter(None, [request.label, model, horizon]))


@contextmanager
def _progress_bar(console: Console, first_step: str) -> Iterator[Callable[[float], None]]:
    """On a terminal only, and gone when the run ends. It pulses until the first progress, while kernels compile."""
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(first_step, total=None)

        def advance(share: float) -> None:
            if share > 0:
                progress.update(task, description="Simulating", total=1, completed=share)

        yield advance
