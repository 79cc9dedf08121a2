"""From a request to its result. Numba is loaded on first use, not on import."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from engine.spec import Request, Result, parse_request
from engine.spec.result import Notice, Run

if TYPE_CHECKING:
    from engine.sampling.loop import Executor
    from engine.sampling.plan import Plan
    from engine.what_if import Base

__version__ = version("tailgauge")
_KINDS = ("market", "credit", "path")  # with kernels of their own


def prepare(request: Request) -> "Plan":
    """Tune the request's method. The same request gives the same plan in any process."""
    return import_module(f"engine.{request.kind}").prepare(request)


def run(
    request: Request,
    *,
    threads: int = 1,
    on_progress: Callable[[float], object] | None = None,
    executor: "Executor | None" = None,
    base: "Base | None" = None,
) -> Result:
    """Run a request from `parse_request`.

    The numbers do not depend on `threads`. `on_progress` gets the share done between short steps; an exception that it
    raises stops the run. The last two are internal: workers share batches by `executor`, and `base` is the job that a
    what-if adds to.
    """
    from engine.sampling.blas import single_threaded
    from engine.sampling.loop import Clock, simulate, threaded
    from engine.sampling.plan import watched_by

    simulation = request.simulation
    if simulation.seed is None:
        raise ValueError("The request has no seed: build it with engine.spec.parse_request.")
    clock = Clock(simulation.max_seconds, on_progress)
    with single_threaded(), watched_by(clock.tick):
        if request.kind == "what_if":
            from engine.what_if import answer

            first, confidence = answer(request, base, clock, partial(run, threads=threads)), None
        else:
            first, confidence = prepare(request), request.measures.confidence
        outcome = simulate(first, simulation, clock, executor or threaded(threads))
        plan = outcome.plan
        findings = plan.conclude(outcome.total)
    if not outcome.finished:
        message = f"The run stopped at max_seconds ({simulation.max_seconds:g}) before its budget was met."
        findings.warnings.append(Notice(code="precision_not_reached", message=f"{message} {plan.cut_short}"))
    facts = {
        "method": simulation.method,
        "samples": plan.tuning_samples + outcome.total.samples + plan.closing_samples,
        "seconds": clock.seconds,
        "seed": simulation.seed,
        "version": __version__,
        "confidence": confidence,
        "choice": plan.choice,
    }
    return Result(**dict(findings), run=Run.model_validate(facts | (plan.run_fields or {})))


def warm_up() -> None:
    """Compile every kernel, or load it from the disk cache, so that no job waits for that."""
    for kind in _KINDS:
        for body in import_module(f"engine.{kind}").WARM_UP:
            run(parse_request(body))
