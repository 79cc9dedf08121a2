"""What the routes call: the store and the parser, without blocking the event loop."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, suppress
from functools import partial
from typing import TypeVar, TypeVarTuple

from redis import RedisError

from app.admission import Parser
from app.changes import Changes
from app.settings import Settings
from app.what_ifs import Scopes
from worker.connection import Connection
from worker.jobs import StoredJob
from worker.store import Store

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_LOOK_AGAIN_SECONDS = 5  # in case news of a change was lost
_BULKY = 2**22  # bytes
_WORTH_A_PREVIEW = range(2**18, _BULKY)  # slow enough to read, and still little memory whatever they hold


class Service:
    def __init__(self, settings: Settings) -> None:
        self.connection = Connection(settings.redis_url, timeout=3)
        store_on = partial(Store, retention_seconds=settings.retention_days * 86_400, max_queue=settings.max_queue)
        self.store = store_on(self.connection)
        self._bulk_store = store_on(self.connection.with_timeout(60))  # a large body takes time to send
        self.parser, self._limits = Parser(settings.limits), settings.limits
        self.changes = Changes(self.connection)
        self._threads = ThreadPoolExecutor(64, "redis")
        self._scopes = Scopes(self.store, self.parser, self.call)

    async def call(self, method: Callable[[*Ts], T], *arguments: *Ts) -> T:
        """Run a method of the store."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, method, *arguments)

    async def submit(self, owner: str, body: bytes, key: str | None) -> tuple[StoredJob, bool]:
        """Check a body and queue it: see `Store.submit`.

        The worker must read the book in any case, so an idle one does the checking too, and it is read only once.
        """
        preview = await self.call(self.store.preview, body, self._limits) if len(body) in _WORTH_A_PREVIEW else None
        try:
            verdict = await self.call(self.store.verdict, preview) if preview else None
            admitted = verdict or await self.parser.admit(body)
            if admitted.kind == "what_if":
                await self.parser.what_if(body, admitted, partial(self._scopes.of, owner))
            store = self._bulk_store if len(body) > _BULKY else self.store
            job, replayed = await self.call(store.submit, owner, body, admitted, key, preview)
            preview = None if job.summary.id == preview else preview
            return job, replayed
        finally:
            if preview:
                with suppress(RedisError):  # it also expires
                    await self.call(self.store.withdraw, preview)

    async def follow(
        self, owner: str, job_id: str, seconds: float, *, every_change: bool
    ) -> AsyncGenerator[StoredJob | None, None]:
        """The job now and whenever it may have changed, until it ends, is gone (None), or the time is up."""
        deadline = time.monotonic() + seconds
        with self.changes.watch(job_id, every_change=every_change) as changed:
            while True:
                changed.clear()
                yield (job := await self.call(self.store.get, owner, job_id))
                left = deadline - time.monotonic()
                if job is None or job.ended or left <= 0 or self.changes.closed:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(left, _LOOK_AGAIN_SECONDS)):
                        await changed.wait()

    async def wait(self, owner: str, job_id: str, seconds: float) -> StoredJob | None:
        """The job as soon as it ends, or as it is after `seconds`."""
        async with aclosing(self.follow(owner, job_id, seconds, every_change=False)) as states:
            return [job async for job in states][-1]
