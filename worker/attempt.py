"""One worker's try at one job, from its claim to its result."""

import logging
import secrets
import threading
import time
from dataclasses import dataclass, field
from typing import Any, Self

from pydantic_core import to_json
from redis import RedisError

from engine.spec import InvalidRequest, Limits, Request, Result, parse_request
from engine.spec.parsing import reopen_request, with_simulation
from worker.bodies import stored_request, unpack
from worker.connection import Connection, body_key
from worker.headlines import headline_of
from worker.jobs import Failure, UnknownFormat, check_format, result_json
from worker.recovery import LEASE_SECONDS, MOST_CRASHES
from worker.store import Admitted

TRIAL_SECONDS = 3.0  # the longest that a job may run beside another
_FORECAST_SECONDS = 0.15  # of watching a trial's progress, to tell early that it is long
_PREVIEW_PATIENCE = 0.5  # seconds to wait for the API to make a job of a preview

log = logging.getLogger("tailgauge.worker")


class Interrupted(Exception):
    """Raised from the engine's progress callback, to stop a run that should not go on here."""


@dataclass(eq=False)
class Attempt:
    connection: Connection
    job_id: str
    lease: str
    trial: bool  # it runs beside the worker's own job, in case it is short
    last_chance: bool  # it runs alone, so that another job's crash cannot be laid on it
    jobs_in_service: int
    stored_format: bytes
    simulation: bytes
    book: Request | None  # if it was read as a preview
    started: float = field(default_factory=time.monotonic)
    progress: float = 0.0
    revoked: bool = False  # the job was canceled or deleted, or given to another worker
    forecast_from: tuple[float, float] | None = None  # seconds and progress
    too_long: bool = False
    leave_by: float = float("inf")  # the worker is stopping

    @classmethod
    def claim(
        cls, connection: Connection, job_id: str, queue: str, worker: str, *, trial: bool, limits: Limits | None = None
    ) -> Self | None:
        """None if the job has ended or another worker has it, or if it was a preview that has not become a job."""
        lease = f"{worker}/{secrets.token_hex(4)}"
        terms = ("claim", job_id, queue, lease, LEASE_SECONDS, int(trial), MOST_CRASHES)
        book, claimed = None, connection.call(*terms, int(limits is not None))
        if limits and claimed == b"preview":
            book, deadline = _check_preview(connection, job_id, limits), time.monotonic() + _PREVIEW_PATIENCE
            while (claimed := connection.call(*terms, int(time.monotonic() < deadline))) == b"preview":
                time.sleep(0.001)
        if not claimed:
            return None
        stored_format, simulation, last_chance, jobs = claimed
        return cls(connection, job_id, lease, trial, bool(last_chance), jobs, stored_format, simulation, book)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def request(self) -> Request:
        check_format(self.stored_format)
        if self.book is not None:
            return with_simulation(self.book, self.simulation)
        if (stored := stored_request(self.connection, self.job_id)) is None:
            raise Interrupted
        return reopen_request(*stored)

    def on_progress(self, progress: float = 0.0) -> None:
        self.progress = max(self.progress, progress)
        self.too_long = self.trial and (self.seconds > TRIAL_SECONDS or self._seconds_left() > 2 * TRIAL_SECONDS)
        if self.revoked or self.too_long or time.monotonic() > self.leave_by:
            raise Interrupted

    def begin_forecast(self) -> None:
        """From here on, progress tells how much work is left. While a method is tuned, it does not."""
        self.forecast_from = self.forecast_from or (self.seconds, self.progress)

    def _seconds_left(self) -> float:
        """Zero while it is too early to say."""
        if self.forecast_from is None or (watched := self.seconds - self.forecast_from[0]) < _FORECAST_SECONDS:
            return 0
        return watched * (1 - self.progress) / max(self.progress - self.forecast_from[1], 1e-9)

    def renew(self, connection: Connection) -> None:
        if not connection.call("renew", self.job_id, self.lease, LEASE_SECONDS, f"{self.progress:.3f}"):
            self.revoked = True

    def succeed(self, result: Result, stopping: threading.Event) -> None:
        fields = "result", result_json(result), "headline", to_json(headline_of(result)).decode()
        self._settle("job succeeded", stopping, "finish", "succeeded", *fields)

    def fail(self, error: Exception, stopping: threading.Event) -> None:
        log.error("job raised an exception", exc_info=error, extra={"job": self.job_id})
        self._settle("job failed", stopping, "finish", "failed", "error", _failure(error).model_dump_json())

    def hand_back(self, stopping: threading.Event) -> None:
        message = "job is long, and waits for a free worker" if self.too_long else "job handed back"
        self._settle(message, stopping, "hand_back", int(self.too_long))

    def _settle(self, message: str, stopping: threading.Event, function: str, *arguments: str | int) -> None:
        """Write the outcome if the lease still holds, waiting for Redis as long as the worker lives."""
        while True:
            try:
                written = self.connection.call(function, self.job_id, self.lease, *arguments)
                break
            except RedisError as error:
                self.connection.report(error)
                if stopping.wait(0.5):
                    return
        facts = {"job": self.job_id, "seconds": round(self.seconds, 3)}
        log.info(message if written else "job dropped: it was canceled, or is another worker's", extra=facts)


def _check_preview(connection: Connection, job_id: str, limits: Limits) -> Request | None:
    """Check a body for the API. After an empty verdict the API reads it itself, and tells the caller what is wrong."""
    packed: Any = connection.redis.get(body_key(job_id))
    try:
        book = parse_request(unpack(packed or b"", limits.max_body_bytes), limits)
    except Exception:
        book = None
    connection.call("give_verdict", job_id, Admitted.of(book).to_json() if book else b"")
    return book


def _failure(error: Exception) -> Failure:
    if isinstance(error, MemoryError):
        message = "The worker ran out of memory. Give it more, or send a smaller book."
        return Failure(code="out_of_memory", message=message)
    if isinstance(error, InvalidRequest):
        return Failure(code="invalid_request", message=str(error))
    if isinstance(error, UnknownFormat):
        return Failure(code="unknown_format", message=str(error))
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
    message = f"The engine failed ({cause}). This is a fault in Tailgauge: please report it with the job's request."
    return Failure(code="internal_error", message=message)
