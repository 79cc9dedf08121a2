"""What the API and the workers do to the store, one step at a time and in the test's own process."""

import threading

from engine.spec import Result, parse_request
from tests.jobs import request
from worker.attempt import Attempt
from worker.connection import Connection
from worker.recovery import Sweeper
from worker.store import Admitted, Store

ADMITTED = Admitted.of(parse_request(request()))


def result_marked(mark: str) -> Result:
    run = {"method": mark, "samples": 0, "seconds": 0, "seed": 0, "version": "", "confidence": 0.95}
    return Result.model_validate({"run": run})


def store_on(link: Connection) -> Store:
    return Store(link, retention_seconds=600, max_queue=100)


def take(link: Connection) -> tuple[str, str] | None:
    """As a worker does."""
    for queue in (link.long, link.new):
        if found := queue.dequeue_any([queue], None, connection=link.redis, serializer=queue.serializer):
            return found[0].args[0], queue.name
    return None


def all_workers_die(link: Connection) -> None:
    for job_id in link.redis.zrange("tg:leases", 0, -1):
        link.redis.zadd("tg:leases", {job_id: 0})
    sweeper = Sweeper(link)
    sweeper.sweep(0)
    sweeper.sweep(60)


def run_what_waits(link: Connection) -> None:
    """As a new worker would, after the death of all the others."""
    all_workers_die(link)
    while taken := take(link):
        if attempt := Attempt.claim(link, *taken, "w", trial=False):
            attempt.succeed(result_marked("w"), threading.Event())
