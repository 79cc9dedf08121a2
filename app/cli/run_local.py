"""A run in this process, whose clock does not count the compilation of kernels."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

from numba.core import event

import engine
from engine.spec import CreditRequest, MarketRequest, Request, Result, WhatIfRequest

_LEAST_BUDGET = {"samples": None, "relative_error": 0.5, "max_seconds": 3_600}
_MOST_RESTARTS = 10


class _Compiled(Exception):
    """Stops a run that has waited for the compiler."""


class _Compiler(event.Listener):
    """Counts the times that Numba misses its disk cache, and calls `on_first` at the first."""

    def __init__(self, on_first: Callable[[], object]) -> None:
        self.runs, self._on_first = 0, on_first

    def on_start(self, _: event.Event) -> None:
        self.runs += 1
        if self.runs == 1:
            self._on_first()

    def on_end(self, _: event.Event) -> None:
        """Only the start matters."""


def run_here(
    request: Request, threads: int, on_progress: Callable[[float], object], on_compiling: Callable[[], object]
) -> Result:
    """A run that has to compile starts again. The first time, a rehearsal on the least budget compiles most kernels."""
    import_module(f"engine.{request.kind}")  # before the clock starts
    if request.kind in ("backtest", "what_if"):  # a rehearsal would be the whole work again
        with event.install_listener("numba:compile", _Compiler(on_compiling)):
            return engine.run(request, threads=threads, on_progress=on_progress)
    compiler = _Compiler(on_compiling)

    def attempt() -> Result:
        before = compiler.runs

        def until_it_compiles(share: float) -> None:
            if compiler.runs > before:
                raise _Compiled
            on_progress(share)

        result = engine.run(request, threads=threads, on_progress=until_it_compiles)
        until_it_compiles(1)
        return result

    with event.install_listener("numba:compile", compiler):
        for restarts in range(_MOST_RESTARTS):
            with suppress(_Compiled):
                return attempt()
            if not restarts:
                least = request.simulation.model_copy(update=_LEAST_BUDGET)
                engine.run(request.model_copy(update={"simulation": least}))
    return engine.run(request, threads=threads, on_progress=on_progress)


def what_if_here(request: WhatIfRequest, book: Request, result: Result, threads: int) -> Result:
    from engine.what_if import Base

    assert isinstance(book, MarketRequest | CreditRequest)
    return engine.run(request, threads=threads, base=Base(book, result, request.simulation.seed or 0))
