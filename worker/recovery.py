"""Gives a dead worker's jobs to the living.

A worker holds a lease on each job that it runs, and renews it several times a second. RQ's own registries take minutes
to notice a death, behind locks that a second death can leave held, so they are not used for this.
"""

import logging
import socket
import threading
import time

from redis import RedisError

from worker.connection import Connection
from worker.jobs import Failure

LEASE_SECONDS = 15
MOST_CRASHES = 3

_SWEEP_SECONDS = 2
_GRACE_SECONDS = 4  # for the living to renew after an outage, and to claim a job that they have taken
_LOST = Failure(
    code="worker_lost",
    message=f"Its worker died {MOST_CRASHES} times while running this job, most likely for lack of memory. "
    "Give the workers more memory, or send a smaller book.",
).model_dump_json()

log = logging.getLogger("tailgauge.recovery")


def worker_prefix(pid: int) -> str:
    """How the name of the worker in a process of this machine begins."""
    return f"{socket.gethostname()}-{pid}-"


def bury(connection: Connection, pid: int) -> None:
    """Recover the jobs of a worker that is known to be dead, without waiting for its leases to end."""
    _report(connection.call("bury", worker_prefix(pid), MOST_CRASHES, _LOST))


def _report(lost: list[bytes]) -> None:
    for job_id in lost:
        log.warning("job lost its worker", extra={"job": job_id.decode()})


class Sweeper(threading.Thread):
    """Runs in every worker and API process: any one of them is enough."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(name="sweeper", daemon=True)
        self._connection = connection
        self._stopping = threading.Event()
        self._unclaimed: dict[bytes, float] = {}  # ids that left a queue, and since when

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        in_touch_since = last_answer = time.monotonic()
        while not self._stopping.wait(_SWEEP_SECONDS):
            try:
                self._connection.redis.ping()
                now = time.monotonic()
                if now - last_answer > 2.5 * _SWEEP_SECONDS:  # Redis or this machine stood still, and so did renewals
                    in_touch_since = now
                last_answer = now
                if now - in_touch_since >= _GRACE_SECONDS:
                    self.sweep(now)
            except RedisError:
                in_touch_since = time.monotonic()

    def sweep(self, now: float) -> None:
        lost, new, long = self._connection.call("sweep", MOST_CRASHES, _LOST)
        _report(lost)
        self._unclaimed = {job_id: self._unclaimed.get(job_id, now) for job_id in new + long}
        for job_id, since in self._unclaimed.items():
            if now - since >= _GRACE_SECONDS:
                self._connection.call("put_back", job_id)
