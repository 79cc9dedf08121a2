"""A run in this process, whose clock does not count the compilation of kernels."""

from collections.abc import Callable
from contextlib import suppress

from numba.core import event

import engine
from engine.spec import Request, Result

_LEAST_BUDGET = {"samples": None, "relative_error": 0.5, "max_seconds": 3_600}


class _Compiled(Exception):
    """Stops a run that has waited for the compiler."""


class _Compiler(event.Listener):
    """Calls `on_first` when Numba first misses its disk cache."""

    def __init__(self, on_first: Callable[[], object]) -> None:
        self.ran, self._on_first = False, on_first

    def on_start(self, _: event.Event) -> None:
        if not self.ran:
            self.ran = True
            self._on_first()

    def on_end(self, _: event.Event) -> None:
        """Only the start matters."""


def run_here(
    request: Request, threads: int, on_progress: Callable[[float], object], on_compiling: Callable[[], object]
) -> Result:
    """If a kernel is missing, a rehearsal on the least budget compiles what the request needs, and the run restarts."""
    compiler = _Compiler(on_compiling)

    def until_it_compiles(share: float) -> None:
        if compiler.ran:
            raise _Compiled
        on_progress(share)

    with suppress(_Compiled), event.install_listener("numba:compile", compiler):
        result = engine.run(request, threads=threads, on_progress=until_it_compiles)
        if not compiler.ran:
            return result
    engine.run(request.model_copy(update={"simulation": request.simulation.model_copy(update=_LEAST_BUDGET)}))
    return engine.run(request, threads=threads, on_progress=on_progress)
