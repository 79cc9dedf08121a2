"""A result's chart as a file: the tail curve, or a backtest's losses under its VaR."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from app.cli.run_display import printable
from engine.spec import Result
from engine.spec.result import Backtest, CurvePoint, Risk, percent

_BLUE, _AMBER, _RED, _GREY = "#24609e", "#ad6200", "#b3322c", "#aab3c0"  # as on the dashboard
_BEYOND = 300  # points that are so many times rarer than any asked about would squeeze the rest
_WIDTH, _HEIGHT, _DPI = 9.0, 4.2, 150  # of a panel, in inches
_AMOUNTS = "{x:,.10g}"
_LINE = 100  # characters of a title. Matplotlib's own wrapping would read dollar signs as mathematics.
_STYLE: dict[Any, object] = {
    "text.parse_math": False,  # a label with dollar signs is text
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def save_chart(path: Path, result: Result, title: str) -> bool:
    """Whether the result had anything to draw."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if figure := chart_of(result):
            figure.suptitle(textwrap.fill(printable(title), _LINE), x=0.01, ha="left", size="medium", weight="bold")
            figure.savefig(path, dpi=_DPI)
    return figure is not None


def chart_of(result: Result) -> Figure | None:
    loss = f"Loss, {result.currency}" if result.currency else "Loss"
    asked = [1 - risk.level for risk in result.risk or ()] + [tail.probability.value for tail in result.tail or ()]
    rarest = min([0.01, *filter(None, asked)])
    points = [point for point in result.curve or () if point.probability > rarest / _BEYOND]
    if not (tests := result.backtest or []) and len(points) < 2:
        return None
    figure = Figure(figsize=(_WIDTH, _HEIGHT * max(len(tests), 1)), layout="constrained")
    for row, test in enumerate(tests, 1):
        _backtest(figure.add_subplot(len(tests), 1, row, ylabel=loss), test)
    if not tests:
        axes = figure.add_subplot(xlabel=loss, ylabel="Chance of a larger loss", yscale="log")
        _tail_curve(axes, points, result.risk or [], result.run.confidence)
    return figure


def _tail_curve(axes: Axes, points: list[CurvePoint], risks: list[Risk], confidence: float) -> None:
    losses, chances, lows, highs = np.array([(point.loss, point.probability, *point.ci) for point in points]).T
    axes.plot(losses, chances, color=_BLUE)
    axes.set_ylim(axes.get_ylim())  # a band that reaches zero stops at the axis
    axes.fill_between(losses, lows, highs, color=_BLUE, alpha=0.25, linewidth=0, label=f"{percent(confidence)} band")
    if risks:
        tails = [1 - risk.level for risk in risks]
        axes.plot([risk.var.value for risk in risks], tails, "o", color=_BLUE, label="VaR")
        axes.plot([risk.cvar.value for risk in risks], tails, "D", color=_AMBER, label="CVaR")
    for risk in risks:
        at = risk.cvar.value, 1 - risk.level
        axes.annotate(percent(risk.level), at, (8, 0), textcoords="offset points", va="center")
    axes.xaxis.set_major_formatter(StrMethodFormatter(_AMOUNTS))
    axes.yaxis.set_major_formatter(lambda chance, _: percent(chance))
    axes.tick_params(which="minor", labelleft=False)
    axes.grid(axis="y", alpha=0.3)
    axes.legend()


def _backtest(axes: Axes, test: Backtest) -> None:
    losses, beyond = np.array(test.series.loss), np.array(test.series.exception)
    days = np.array(test.series.dates, "datetime64[D]") if test.series.dates else np.arange(1, len(losses) + 1)
    axes.vlines(days, 0, losses, color=_GREY, linewidth=1, label="Loss")
    axes.plot(days, test.series.var, color=_BLUE, label=f"VaR {percent(test.level)}")
    axes.plot(days[beyond], losses[beyond], "o", color=_RED, markersize=4, label="Exception")
    if test.series.dates:
        axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    axes.yaxis.set_major_formatter(StrMethodFormatter(_AMOUNTS))
    axes.set_title(f"Basel zone: {test.zone}\n{textwrap.fill(test.verdict, _LINE)}", loc="left", size="medium")
    axes.legend(ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.08))
