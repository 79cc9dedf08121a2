"""Brings a worker process up: Redis, then the kernels, then work."""

import fcntl
import hashlib
import logging
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from redis import RedisError

import engine
from engine.spec.limits import MEGABYTE
from worker.connection import Connection
from worker.processes import settle_memory
from worker.recovery import rescue_strays
from worker.runner import Worker

log = logging.getLogger("tailgauge.worker")


def work(redis_url: str, *, threads: int, split_threads: bool, cache_mb: float, warm_up: bool) -> None:
    """Run jobs until a signal to stop."""
    link = Connection(redis_url, timeout=30)
    _wait_for_redis(link)
    with suppress(RedisError):  # the user need not be allowed to scan
        rescue_strays(link)
    worker = Worker(link, threads=threads, split_threads=split_threads, cache_bytes=int(cache_mb * MEGABYTE))
    if warm_up:
        _warm_up()
    settle_memory()
    worker.work()


def _wait_for_redis(link: Connection) -> None:
    while True:
        try:
            link.call("check")
            return
        except RedisError as error:
            link.report(error)
            time.sleep(0.5)


def _warm_up() -> None:
    with _first_on_this_machine() as first:
        done = threading.Event()
        if first:
            log.info("loading the kernels")
            threading.Thread(target=_say_why_it_is_slow, args=[done], daemon=True).start()
        try:
            engine.warm_up()
        except Exception as error:  # each job that needs the broken part will fail with its reason; the rest can run
            log.error("the kernels did not all load", exc_info=error, extra={"cause": str(error)[:500]})
        finally:
            done.set()


def _say_why_it_is_slow(done: threading.Event) -> None:
    start = time.monotonic()
    while not done.wait(5 if time.monotonic() - start < 1 else 15):
        message = "compiling the kernels for this CPU: a minute or two, on the first start only; jobs wait in the queue"
        log.info(message, extra={"seconds": round(time.monotonic() - start)})


@contextmanager
def _first_on_this_machine() -> Iterator[bool]:
    """One worker compiles into the disk cache. The others wait for it, and then load from there side by side."""
    installation = hashlib.sha256(f"{engine.__file__} {os.getuid()}".encode()).hexdigest()[:16]
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or tempfile.gettempdir())  # containers share only the first
    first = True
    with ExitStack() as stack:
        with suppress(OSError):  # without a lock, each worker compiles for itself
            folder.mkdir(parents=True, exist_ok=True)
            lock = os.open(folder / f"tailgauge-{installation}.lock", os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600)
            stack.callback(os.close, lock)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                first = False
                fcntl.flock(lock, fcntl.LOCK_SH)
                fcntl.flock(lock, fcntl.LOCK_UN)
        yield first
