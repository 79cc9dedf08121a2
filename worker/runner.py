"""The RQ worker.

It has three threads. The main one runs a job or a shard at a time. The keeper renews leases, and so learns of
a cancellation. While the main thread is on something long, the express thread gives each new job a short trial, so
that a short job never waits behind a long one; a job that outlasts its trial goes to the queue of long jobs.
"""

import logging
import os
import secrets
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from redis import RedisError
from rq import Queue, SimpleWorker, worker_registration
from rq.exceptions import DequeueTimeout
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.utils import now
from rq.worker import WorkerStatus

import engine
from engine.spec import Limits
from worker.attempt import Attempt, Interrupted
from worker.connection import Connection
from worker.jobs import result_json
from worker.recovery import LEASE_SECONDS, Sweeper, worker_prefix
from worker.sharing import Coordinator, Helper

_RENEW_SECONDS = 0.25
_HEARTBEAT_SECONDS = 1.0
_EXPRESS_AFTER = 1.0  # seconds on one task, after which the main thread counts as held up
_STOP_GRACE = 1.0  # seconds that a job has to finish after SIGTERM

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

    def __init__(self, link: Connection, *, threads: int = 1, split_threads: bool = False) -> None:
        name = worker_prefix(os.getpid()) + secrets.token_hex(3)
        queues = [link.new, link.long, link.shards]
        super().__init__(queues, name, connection=link.redis, serializer=JSONSerializer, worker_ttl=LEASE_SECONDS)
        self._link, self._threads, self._split_threads = link, threads, split_threads
        self._own_threads = 1 if split_threads else threads
        self._stopping = threading.Event()
        self._attempts: set[Attempt] = set()
        self._busy_since: float | None = None
        self._other_workers = 0
        self._in_touch = True
        self.helper = Helper(link, self._stopping, self._own_threads)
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
            with closing(coordinator):
                result = engine.run(request, threads=threads, on_progress=attempt.on_progress, executor=coordinator)
            attempt.succeed(result_json(result), self._stopping)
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
        with self._riding_out_outages():
            self._announce()
        for thread in (self._keeper, self._express, Sweeper(self._link)):
            thread.start()
        log.info("worker ready", extra={"worker": self.name})

    def _install_signal_handlers(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(self, "_stop_requested", True))

    def dequeue_job_and_maintain_ttl(self, timeout: int | None, max_idle_time: int | None = None) -> Any:
        while not self._stop_requested:
            with self._riding_out_outages():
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
        with suppress(RedisError), self.connection.pipeline(transaction=False) as pipeline:
            worker_registration.unregister(self, pipeline)
            pipeline.delete(self.key)
            pipeline.execute()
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
        with suppress(DequeueTimeout):
            return Queue.dequeue_any([queue], wait, connection=self.connection, serializer=JSONSerializer)
        return None

    def _perform(self, job: Job, queue: Queue) -> None:
        _context.set((self, queue))
        with self._riding_out_outages():
            if queue.name == self._link.shards.name:
                self.connection.delete(job.key)
            job.perform()

    def _run_trials(self) -> None:
        while not self._stop_requested:
            since = self._busy_since
            held_up = since is not None and time.monotonic() - since > _EXPRESS_AFTER
            with self._riding_out_outages():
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
            with self._riding_out_outages():
                for attempt in tuple(self._attempts):
                    if attempt.seconds > _RENEW_SECONDS:
                        attempt.renew()
                if time.monotonic() - announced > _HEARTBEAT_SECONDS:
                    announced = time.monotonic()
                    self._announce()

    def _announce(self) -> None:
        """Stay in RQ's list of workers, also on a Redis that has lost it."""
        self.last_heartbeat = now()
        state = WorkerStatus.IDLE if self._busy_since is None else WorkerStatus.BUSY
        with self.connection.pipeline() as pipeline:
            pipeline.hset(self.key, mapping=self.serialize() | {"state": state.value})
            pipeline.expire(self.key, LEASE_SECONDS)
            worker_registration.register(self, pipeline)
            pipeline.scard(worker_registration.WORKERS_BY_QUEUE_KEY % self._link.new.name)
            self._other_workers = pipeline.execute()[-1] - 1
        if not self._in_touch:
            self._in_touch = True
            log.info("Redis is back")

    @contextmanager
    def _riding_out_outages(self) -> Iterator[None]:
        try:
            yield
        except RedisError as error:
            if self._in_touch:
                self._in_touch = False
                log.warning("waiting for Redis", extra={"cause": type(error).__name__})
            time.sleep(0.25)
