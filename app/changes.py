"""Wakes the requests that wait on a job. One subscription serves them all, so a waiting client holds no connection."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import Redis, RedisError

from worker.connection import EVENTS


class Changes:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._watchers: dict[str, dict[asyncio.Event, bool]] = {}
        self._closed = threading.Event()

    @property
    def closed(self) -> bool:
        return self._closed.is_set()

    def start(self) -> None:
        threading.Thread(target=self._listen, args=[asyncio.get_running_loop()], name="changes", daemon=True).start()

    def close(self) -> None:
        """Let every waiting request answer now."""
        self._closed.set()
        self._wake_all()

    @contextmanager
    def watch(self, job_id: str, *, every_change: bool) -> Iterator[asyncio.Event]:
        """An event that is set when the job ends, or at every change, and whenever news may have been missed."""
        event, watchers = asyncio.Event(), self._watchers.setdefault(job_id, {})
        watchers[event] = every_change
        try:
            yield event
        finally:
            del watchers[event]
            if not watchers:
                del self._watchers[job_id]

    def _wake(self, job_id: str, ended: bool) -> None:
        for event, every_change in self._watchers.get(job_id, {}).items():
            if ended or every_change:
                event.set()

    def _wake_all(self) -> None:
        for job_id in self._watchers:
            self._wake(job_id, ended=True)

    def _listen(self, loop: asyncio.AbstractEventLoop) -> None:
        with suppress(RuntimeError):  # the loop has closed
            while not self.closed:
                with suppress(RedisError), self._redis.pubsub() as news:
                    news.subscribe(EVENTS)
                    while not self.closed:
                        if (message := news.get_message(timeout=1)) is None:
                            continue
                        if message["type"] == "subscribe":
                            loop.call_soon_threadsafe(self._wake_all)
                            continue
                        job_id, _, status = message["data"].decode().partition(" ")
                        if job_id in self._watchers:
                            loop.call_soon_threadsafe(self._wake, job_id, status not in ("queued", "running"))
                loop.call_soon_threadsafe(self._wake_all)
                self._closed.wait(0.25)
