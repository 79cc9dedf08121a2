"""A result as tables on a terminal, each number rounded to its precision."""

import math
import unicodedata
from collections.abc import Iterator
from textwrap import shorten

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from app.imports.summary import Summary
from engine.spec import Estimate, Result
from engine.spec.result import Backtest, Notice, PathEvent, Risk, ScenarioLoss, Tail, TradeResult, WorstDate, percent

_MOST_GROUPS = 20
_MOST_DIGITS = 8
_LAST_EXCEPTIONS = 3


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join("?" if unicodedata.category(c) in ("Cc", "Cs") or c in "\u202d\u202e" else c for c in text)


def rounded(value: float, half_width: float = 0, like: float | None = None) -> str:
    """`value` to the second digit of `half_width`. The notation is that which suits `like`, or else `value`."""
    if value == 0:
        return "0"
    lead = math.floor(math.log10(abs(like or value)))
    last = max(math.floor(math.log10(half_width)) - 1 if half_width else -math.inf, lead - _MOST_DIGITS + 1)
    last = int(min(last, lead))
    if lead < -4 or lead > 14:
        text = f"{value / 10.0**lead:.{lead - last}f}"
        return f"{text if half_width else _trimmed(text)}e{lead}"
    text = f"{round(value, -last) + 0.0:,.{max(-last, 0)}f}"
    return text if half_width else _trimmed(text)


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text


def _value(estimate: Estimate) -> str:
    return rounded(estimate.value, _half_width(estimate))


def _half_width(estimate: Estimate) -> float:
    return (estimate.ci[1] - estimate.ci[0]) / 2


def _interval(estimate: Estimate) -> str:
    return " to ".join(rounded(end, _half_width(estimate), estimate.value) for end in estimate.ci)


def _saving(factor: float | None) -> str:
    return "" if factor is None else f"{float(f'{factor:.2g}'):,.9g}x"


def _table(first: str, *others: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="dim")
    table.add_column(Text(first), overflow="fold")
    for name in others:
        table.add_column(name, justify="right", overflow="fold")
    return table


def _estimates(risks: list[Risk], tails: list[Tail], event: PathEvent | None) -> list[tuple[str, Estimate | None]]:
    rows: list[tuple[str, Estimate | None]] = []
    for risk in risks:
        rows += [(f"VaR {percent(risk.level)}", risk.var), (f"CVaR {percent(risk.level)}", risk.cvar)]
    for tail in tails:
        beyond = f"L > {tail.threshold:,.15g}"
        rows += [(f"P({beyond})", tail.probability), (f"E[L | {beyond}]", tail.conditional_excess)]
    if event:
        rows += [
            ("P(event)", event.probability),
            ("E[X(T) | event]", event.terminal_mean),
            ("E[X(T)^2 | event]", event.terminal_mean_square),
        ]
    return rows


def _contributions(risk: Risk, interval: str) -> Table:
    table = _table(f"CVaR {percent(risk.level)} by group", "Contribution", interval, "Share")
    ranked = sorted(risk.contributions or (), key=lambda part: -abs(part.cvar.value))
    shown, rest = ranked[:_MOST_GROUPS], ranked[_MOST_GROUPS:]

    def share(value: float) -> str:
        return f"{value / risk.cvar.value:.1%}" if risk.cvar.value else ""

    for part in sorted(shown, key=lambda part: -part.cvar.value):
        table.add_row(Text(printable(part.group)), _value(part.cvar), _interval(part.cvar), share(part.cvar.value))
    if rest:
        total = sum(part.cvar.value for part in rest)
        table.add_row(f"{len(rest):,} more (see --json)", rounded(total, _half_width(risk.cvar)), "", share(total))
    return table


def _tail_moves(risk: Risk, interval: str) -> Table:
    """The moves that are the most standard errors from zero: those that are large for their factors."""
    table = _table(f"Mean move beyond VaR {percent(risk.level)}", "Move", interval)
    moves = risk.tail_moves or []
    shown = sorted(moves, key=lambda each: -abs(each.move.value) / (each.move.std_error or math.inf))[:_MOST_GROUPS]
    for each in sorted(shown, key=lambda each: each.type):
        scale, unit = (1e4, " bp") if each.type == "rate" else (100, "%")
        value, low, high = (
            rounded(scale * x, scale * _half_width(each.move)) for x in (each.move.value, *each.move.ci)
        )
        table.add_row(Text(printable(each.id)), value + unit, f"{low} to {high}")
    if len(moves) > len(shown):
        table.add_row(f"{len(moves) - len(shown):,} more (see --json)")
    return table


def _trade(trade: TradeResult, place: int, interval: str) -> Table:
    table = _table(f"With {printable(trade.label or f'trade {place}')}", "Estimate", "Change", interval)
    for risk in trade.risk:
        for name, after, change in (("VaR", risk.var, risk.var_change), ("CVaR", risk.cvar, risk.cvar_change)):
            signed = Text("+" * (change.value > 0) + _value(change), style="bold")
            table.add_row(f"{name} {percent(risk.level)}", _value(after), signed, _interval(change))
    return table


def _money(amount: float) -> str:
    return f"{amount + 0.0:,.0f}" if abs(amount) >= 1_000 else f"{round(amount, 2) + 0.0:,.2f}"


def _scenario(scenario: ScenarioLoss) -> Table:
    table, ranked = _table("Scenario", "Loss"), sorted(scenario.groups, key=lambda part: -abs(part.loss))
    table.add_row(Text(printable(scenario.name)), _money(scenario.loss), style="bold")
    for part in sorted(ranked[:_MOST_GROUPS], key=lambda part: -part.loss):
        table.add_row(Text(f"  {printable(part.group)}"), _money(part.loss))
    if rest := ranked[_MOST_GROUPS:]:
        table.add_row(f"  {len(rest):,} more (see --json)", _money(sum(part.loss for part in rest)))
    return table


def _worst_dates(dates: list[WorstDate]) -> Table:
    table = _table("Worst dates", "Loss")
    for each in dates:
        table.add_row(str(each.date or f"row {each.row}"), _money(each.loss))
    return table


def _backtests(tests: list[Backtest]) -> Table:
    def chance(name: str) -> list[str]:
        found = (getattr(test, name) for test in tests)
        return ["" if not each else "< 0.001" if each.p_value < 0.001 else f"{each.p_value:.3f}" for each in found]

    table = _table("Backtest", *(percent(test.level) for test in tests))
    table.add_row("Days", *(f"{test.days:,}" for test in tests))
    table.add_row("Exceptions", *(f"{test.exceptions:,}" for test in tests), style="bold")
    table.add_row("Expected", *(f"{test.expected_exceptions:,.1f}" for test in tests))
    table.add_row("Basel zone", *(test.zone for test in tests))
    table.add_row("p of their number (Kupiec)", *chance("kupiec"))
    table.add_row("p of their independence (Christoffersen)", *chance("independence"))
    table.add_row("p of both", *chance("conditional_coverage"))
    table.add_row("p of the CVaR (Acerbi and Szekely)", *chance("acerbi_szekely"))
    return table


def _reading(read: Summary) -> Iterator[str]:
    if read.counts:
        counts = ", ".join(f"{count:,} {kind}" for kind, count in read.counts.items())
        sides = ("Long", read.long_value), ("Short", read.short_value)
        yield f"Read {counts}." + "".join(f" {side} {_money(value)}." for side, value in sides if value)
        yield f"Columns: {', '.join(f'{field} from {header!r}' for field, header in read.columns.items())}."
    for each in read.skipped:
        yield f"Skipped rows {shorten(each.rows, 80)}{f' of {each.sheet}' if each.sheet else ''}: {each.reason}."
    if found := read.reconciliation:
        yield f"The file values {found.rows:,} of the rows at {_money(found.theirs)}, and we at {_money(found.ours)}."
    if days := read.history:
        series = ", ".join(f"{count:,} {kind}" for kind, count in days.series.items())
        yield f"History: {days.returns:,} returns from {days.first} to {days.last}, of {series}."


def _tables(result: Result) -> Iterator[Table]:
    interval = f"{percent(result.run.confidence)} interval"
    if estimates := _estimates(result.risk or [], result.tail or [], result.event):
        table = _table("Measure", "Estimate", interval, *["Variance reduction"] * (not result.worst_dates))
        for name, estimate in estimates:
            if estimate is None:
                table.add_row(Text(name), "not reached")
            else:
                saving = [_saving(estimate.variance_reduction)] * (not result.worst_dates)
                table.add_row(Text(name), Text(_value(estimate), style="bold"), _interval(estimate), *saving)
        yield table
    for risk in result.risk or ():
        yield from [_contributions(risk, interval)] if risk.contributions else ()
        yield from [_tail_moves(risk, interval)] if risk.tail_moves else ()
    yield from [_worst_dates(result.worst_dates)] if result.worst_dates else ()
    yield from map(_scenario, result.scenarios or ())
    yield from (_trade(trade, i, interval) for i, trade in enumerate(result.trades or ()))
    yield from [_backtests(result.backtest)] if result.backtest else ()


def show_result(console: Console, result: Result, title: str, read: Summary | None = None) -> None:
    _say(console, title, "bold")
    for line in _reading(read) if read else ():
        _say(console, line, "dim")
    for name, amount in (("Present value", result.present_value), ("Expected loss", result.expected_loss)):
        if amount is not None:
            shown = f"{amount:,.0f}" if abs(amount) >= 1e6 else rounded(amount)
            _say(console, f"{name} {shown} {result.currency or ''}".rstrip())
    for table in _tables(result):
        console.print("", table)
    console.print()
    for test in result.backtest or ():
        dates = ", ".join(map(str, (test.exception_dates or [])[-_LAST_EXCEPTIONS:]))
        _say(console, test.verdict + f" The last: {dates}." * bool(dates))
    run = result.run
    _say(console, f"Method {run.method}: {run.samples:,} samples in {run.seconds:.2f} s, seed {run.seed}.", "dim")
    show_warnings(console, result.warnings)


def show_warnings(console: Console, warnings: list[Notice]) -> None:
    for warning in warnings:
        _say(console, f"Warning: {warning.message}", "yellow")


def _say(console: Console, text: str, style: str = "") -> None:
    text = printable(text).encode(console.encoding, "replace").decode(console.encoding)
    console.print(Text(text, style=style), soft_wrap=True)
