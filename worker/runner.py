"""The RQ worker.

It has three threads. The main one runs a job or a shard at a time. The keeper renews leases, and so learns of
a cancellation. While the main thread is on something long, the express thread gives each new job a short trial, so
that a short job never waits behind a long one; a job that outlasts its trial goes to the queue of long jobs.
"""

import logging
import os
import secrets
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from itertools import chain
from typing import Any

from redis import RedisError
from redis.exceptions import OutOfMemoryError
from rq import Queue, SimpleWorker
from rq.exceptions import DequeueTimeout, NoSuchJobError
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.utils import now
from rq.worker import WorkerStatus

import engine
from engine.spec import Limits
from worker.attempt import Attempt, Interrupted
from worker.connection import Connection
from worker.deputy import Deputy
from worker.processes import stop_signals
from worker.recovery import LEASE_SECONDS, Sweeper, worker_prefix
from worker.sharing import Coordinator, Helper
from worker.what_ifs import Bases

_RENEW_SECONDS = 0.25
_HEARTBEAT_SECONDS = 1.0
_KEEPER_TIMEOUT = 2  # seconds: it must leave a silent server, and reach the next, within a lease
_EXPRESS_AFTER = 1.0  # seconds on one task, after which the main thread counts as held up
_STOP_GRACE = 1.0  # seconds that a job has to finish after a signal to stop

log = logging.getLogger("tailgauge.worker")

_context: ContextVar[tuple["Worker", Queue]] = ContextVar("context")


def run_job(job_id: str, limits: dict[str, Any] | None = None) -> None:
    """The RQ task for a job, or with `limits` for a preview. Queued jobs name it, so it must not move."""
    worker, queue = _context.get()
    worker.run_job(job_id, queue, Limits(**limits) if limits else None)


def run_shard(*arguments: Any) -> None:
    """The RQ task for some batches of another worker's job."""
    _context.get()[0].helper.run(*arguments)


class Worker(SimpleWorker):
    """Runs jobs in its own process, which keeps the kernels warm.

    With `split_threads`, `threads` are a machine's cores that other workers also use: a job gets its share of them.
    """

    def __init__(
        self, link: Connection, *, threads: int = 1, split_threads: bool = False, cache_bytes: int = 0
    ) -> None:
        name = worker_prefix(os.getpid()) + secrets.token_hex(3)
        queues = [link.new, link.long, link.shards]
        # RQ's preparation asks Redis for this worker's address, which would need three more permissions.
        options: dict[str, Any] = {"serializer": JSONSerializer, "worker_ttl": LEASE_SECONDS, "prepare_for_work": False}
        super().__init__(queues, name, connection=link.redis, **options)
        self.hostname, self.pid = socket.gethostname(), os.getpid()
        self._keeper_link, self._deputy = link.with_timeout(_KEEPER_TIMEOUT), Deputy(link.url, name, LEASE_SECONDS)
        self._link, self._threads, self._split_threads = link, threads, split_threads
        self._own_threads = 1 if split_threads else threads
        self._stopping = threading.Event()
        self._attempts: set[Attempt] = set()
        self._busy_since: float | None = None
        self._other_workers = 0
        self.helper = Helper(link, self._stopping, self._own_threads)
        self._bases = Bases(link, cache_bytes)
        self._express = threading.Thread(target=self._run_trials, name="express", daemon=True)
        self._keeper = threading.Thread(target=self._keep, name="keeper", daemon=True)
        self._retired = threading.Event()

    def run_job(self, job_id: str, queue: Queue, limits: Limits | None) -> None:
        trial = threading.current_thread() is self._express
        if not (attempt := Attempt.claim(self._link, job_id, queue.name, self.name, trial=trial, limits=limits)):
            return
        if attempt.last_chance:
            for other in tuple(self._attempts):
                other.leave_by = 0
        self._attempts.add(attempt)
        log.info("job on trial" if trial else "job started", extra={"job": job_id})
        threads = max(self._threads // attempt.jobs_in_service, 1) if self._split_threads else self._threads
        coordinator = Coordinator(
            attempt, lambda: 0 if trial else self._other_workers, threads=threads, threads_sharing=self._own_threads
        )
        try:
            request = attempt.request()
            with (
                closing(coordinator),
                self._bases.lend(request) if request.kind == "what_if" else nullcontext() as base,
            ):
                result = engine.run(
                    request, threads=threads, on_progress=attempt.on_progress, executor=coordinator, base=base
                )
                attempt.succeed(result, self._stopping)
        except (Interrupted, RedisError):
            attempt.hand_back(self._stopping)
        except Exception as error:
            attempt.fail(error, self._stopping)
        finally:
            self._attempts.discard(attempt)

    # The steps of RQ's work loop. Leases stand in for its registries and commands, and none of these steps may fail
    # while Redis is away, or the loop would end.

    def bootstrap(self, *logging_options: Any) -> None:
        self.birth_date = now()
        for number in stop_signals():
            signal.signal(number, lambda *_: setattr(self, "_stop_requested", True))
        with _riding_out_outages(self._keeper_link):
            self._announce()
        self._deputy.reassure()
        for thread in (self._keeper, self._express, Sweeper(self._link)):
            thread.start()
        log.info("worker ready", extra={"worker": self.name})

    def _install_signal_handlers(self) -> None:
        """`bootstrap` does this, before it says that the worker is ready."""

    def dequeue_job_and_maintain_ttl(self, timeout: int | None, max_idle_time: int | None = None) -> Any:
        while not self._stop_requested:
            with _riding_out_outages(self._link):
                if found := self._next_task():
                    return found
        return None

    def execute_job(self, job: Job, queue: Queue) -> None:
        self._busy_since = time.monotonic()
        self._perform(job, queue)
        self._busy_since = None

    def check_for_suspension(self, burst: bool) -> None:
        """Workers are stopped by signals only."""

    def run_maintenance_tasks(self) -> None:
        """The sweeper does this."""

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        """The keeper does this, so that no job waits for it."""

    def teardown(self) -> None:
        self._stop_requested = True
        self._express.join()
        self._retired.set()
        self._keeper.join()
        self._deputy.dismiss()
        with suppress(RedisError):
            self._keeper_link.call("retire", self.key)
        log.info("worker stopped", extra={"worker": self.name})

    def _next_task(self) -> tuple[Job, Queue] | None:
        """Long jobs have waited longest; new jobs come before helping with a job that is already running."""
        link = self._link
        in_order = (link.long, link.new, link.shards)
        with self.connection.pipeline(transaction=False) as pipeline:
            for queue in in_order:
                pipeline.llen(queue.key)
            lengths = pipeline.execute()
        for queue, length in zip(in_order, lengths, strict=True):
            if length and (found := self._take(queue)):
                return found
        if time.monotonic() - self.helper.last_helped < 0.5:
            return self._take(link.shards, wait=0.05)
        if time.monotonic() - self.helper.last_helped > 5:
            self.helper.forget_plans()
        return self._take(link.new, wait=0.2)

    def _take(self, queue: Queue, wait: Any = None) -> tuple[Job, Queue] | None:
        """From one queue at a time: only then does RQ move a job to a second list, where a crash cannot lose it."""
        with suppress(DequeueTimeout, NoSuchJobError):
            try:
                return Queue.dequeue_any([queue], wait, connection=self.connection, serializer=JSONSerializer)
            except OutOfMemoryError:
                if job_id := self._link.call("take", queue.name):
                    return Job.fetch(job_id.decode(), connection=self.connection, serializer=JSONSerializer), queue
                time.sleep(wait or 0)
        return None

    def _perform(self, job: Job, queue: Queue) -> None:
        _context.set((self, queue))
        with _riding_out_outages(self._link):
            if queue.name == self._link.shards.name:
                self.connection.delete(job.key)
            job.perform()

    def _run_trials(self) -> None:
        while not self._stop_requested:
            since = self._busy_since
            held_up = since is not None and time.monotonic() - since > _EXPRESS_AFTER
            with _riding_out_outages(self._link):
                alone = any(attempt.last_chance for attempt in tuple(self._attempts))
                if held_up and not alone and (found := self._take(self._link.new)):
                    self._perform(*found)
                    continue
            time.sleep(0.05 if held_up else 0.2)

    def _keep(self) -> None:
        announced = time.monotonic()
        while not self._retired.wait(_RENEW_SECONDS):
            if self._stop_requested:
                self._stopping.set()
                for attempt in tuple(self._attempts):
                    attempt.leave_by = min(attempt.leave_by, time.monotonic() + _STOP_GRACE)
            with _riding_out_outages(self._keeper_link):
                for attempt in tuple(self._attempts):
                    if attempt.seconds > _RENEW_SECONDS:
                        attempt.renew(self._keeper_link)
                if time.monotonic() - announced > _HEARTBEAT_SECONDS:
                    announced = time.monotonic()
                    self._announce()
                    self._bases.forget_deleted(self._keeper_link)
            self._deputy.reassure()

    def _announce(self) -> None:
        self.last_heartbeat = now()
        state = WorkerStatus.IDLE if self._busy_since is None else WorkerStatus.BUSY
        fields = chain(*(self.serialize() | {"state": state.value}).items())
        self._other_workers = self._keeper_link.call("announce", self.key, LEASE_SECONDS, *fields) - 1


@contextmanager
def _riding_out_outages(link: Connection) -> Iterator[None]:
    try:
        yield
    except RedisError as error:
        link.report(error)
        time.sleep(0.25)
