"""Checks a what-if against the job that it names, so that a bad one is refused before it is queued."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from cachetools import LRUCache
from starlette.exceptions import HTTPException

from app.admission import Parser
from engine.spec import Fault, InvalidRequest
from engine.spec.what_if import NO_SUCH_JOB, Scope
from worker.store import Store

_MOST_FACTORS = 100_000  # in all the markets that are remembered: about 100 MB
_PER_SCOPE = 10  # what one costs beside its factors and curves


class Scopes:
    """A job's request never changes, so its scope is remembered. Who may see the job is asked every time."""

    def __init__(self, store: Store, parser: Parser, call: Callable[..., Awaitable[Any]]) -> None:
        self._store, self._parser, self._call = store, parser, call
        self._cache: LRUCache[str, Scope] = LRUCache(_MOST_FACTORS, _size)

    async def of(self, owner: str, job_id: str) -> Scope:
        if (status := await self._call(self._store.status, owner, job_id)) is None:
            raise HTTPException(404, NO_SUCH_JOB)
        if status != "succeeded":
            mend = "wait for it to succeed" if status in ("queued", "running") else "name one that has succeeded"
            raise InvalidRequest([Fault("/job", f"The job's status is {status}: {mend}.")])
        if (scope := self._cache.get(job_id)) is None:
            if (stored := await self._call(self._store.request, owner, job_id)) is None:
                raise HTTPException(404, NO_SUCH_JOB)
            scope = await self._parser.scope(*stored)
            with suppress(ValueError):  # it is larger than the whole cache
                self._cache[job_id] = scope
        return scope


def _size(scope: Scope) -> int:
    market = scope.market
    return _PER_SCOPE + (len(market.assets) + len(market.factors) + len(market.curves) if market else 0)
