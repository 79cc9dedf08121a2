"""What a worker keeps of the jobs that what-ifs name. It can all be rebuilt from Redis, to the same numbers."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from cachetools import LRUCache
from pydantic import BaseModel

from engine.spec import CreditRequest, Fault, InvalidRequest, MarketRequest, Result, WhatIfRequest
from engine.spec.parsing import reopen_request
from engine.spec.what_if import NO_SUCH_JOB
from engine.what_if import Base
from worker.bodies import stored_request
from worker.connection import Connection, record_key

_PARSED = 12  # a request in memory takes about this many times its JSON


class Bases:
    """A cache of `most_bytes` that drops what was used longest ago."""

    def __init__(self, connection: Connection, most_bytes: int) -> None:
        self._connection, self._lock = connection, threading.Lock()
        self._cache: LRUCache[tuple[str, int], tuple[Base, int, int]] = LRUCache(most_bytes, lambda entry: entry[2])

    @contextmanager
    def lend(self, request: WhatIfRequest) -> Iterator[Base]:
        """The API has checked that the caller may see the job. It is weighed afterwards, since answers add to it."""
        key = request.job, request.simulation.seed or 0
        with self._lock:
            entry = self._cache.get(key)
        is_current = entry and self._connection.redis.exists(record_key(request.job))
        base, body_bytes = entry[:2] if entry and is_current else self._load(*key)
        yield base
        size = _PARSED * body_bytes + _array_bytes(base, set())
        with self._lock, suppress(ValueError):  # it is larger than the whole cache
            self._cache.pop(key, None)
            self._cache[key] = base, body_bytes, size

    def forget_deleted(self, connection: Connection) -> None:
        with self._lock:
            keys = list(self._cache)
        with connection.redis.pipeline(transaction=False) as each:
            found = [each.exists(record_key(job_id)) for job_id, _ in keys] and each.execute()
        with self._lock:
            for key in (key for key, exists in zip(keys, found, strict=True) if not exists):
                self._cache.pop(key, None)

    def _load(self, job_id: str, seed: int) -> tuple[Base, int]:
        stored = stored_request(self._connection, job_id)
        result: Any = self._connection.redis.hget(record_key(job_id), "result")
        if stored is None or result is None:
            raise InvalidRequest([Fault("/job", NO_SUCH_JOB)])
        request = reopen_request(*stored)
        assert isinstance(request, MarketRequest | CreditRequest)
        return Base(request, Result.model_validate_json(result), seed), len(stored.body)


def _array_bytes(value: object, seen: set[int]) -> int:
    """Of all the arrays that an object holds."""
    if id(value) in seen or isinstance(value, BaseModel | str | float | int | type):
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes if not isinstance(value.base, np.ndarray) else _array_bytes(value.base, seen)
    parts = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", {})
    return sum(_array_bytes(part, seen) for part in list(parts.values() if isinstance(parts, dict) else parts))
