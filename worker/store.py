"""What the API does with jobs. Every call names an owner, and sees only that owner's jobs."""

import hashlib
import json
import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from itertools import chain
from typing import Any, Self

import orjson

from engine.spec import Limits, Request
from worker.bodies import StoredRequest, pack, stored_request
from worker.connection import Connection, record_key
from worker.headlines import Headline
from worker.jobs import FORMAT, STATUSES, SUMMARY_FIELDS, JobSummary, Status, StoredJob, headline_from

_PREVIEW_SECONDS = 30  # that a body outlives an API which dies while checking it
_OLD_HEADLINES = 2_000  # are remembered, twice the longest page: a list is polled, and a result is slow to parse
_VERDICT_SECONDS = 1  # after which the API checks the body itself


class QueueFull(Exception):
    pass


class KeyReused(Exception):
    """The idempotency key was used before, with another body."""


@dataclass(frozen=True)
class Admitted:
    """What is stored of a valid request, beside its body."""

    kind: str
    label: str | None
    simulation: str  # as JSON, with the seed and the defaults that it was given on arrival
    request: Request | None = field(default=None, repr=False)  # held, since freeing a book would delay its job

    @classmethod
    def of(cls, request: Request) -> Self:
        return cls(request.kind, request.label, request.simulation.model_dump_json(exclude_none=True), request)

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        return cls(*json.loads(text))

    def to_json(self) -> bytes:
        return json.dumps([self.kind, self.label, self.simulation]).encode()


@dataclass(frozen=True)
class Load:
    queued: int
    running: int
    workers: int
    full: bool  # Redis has no room for a new job
    stats: dict[str, float]  # see `finish` and `observe` in store.lua


class Store:
    def __init__(self, connection: Connection, *, retention_seconds: float, max_queue: int) -> None:
        self._connection, self._max_queue = connection, max_queue
        self._retention_ms = str(max(round(retention_seconds * 1000), 1))
        self._old_headline = lru_cache(_OLD_HEADLINES)(self._read_headline)

    def preview(self, body: bytes, limits: Limits) -> str | None:
        """Show an unchecked body to a worker, if one is idle. The id that it returns is for `submit` or `withdraw`."""
        job_id = _new_id()
        task = self._rq_job(job_id, asdict(limits))
        return job_id if self._connection.call("preview", job_id, _PREVIEW_SECONDS, pack(body), *task) else None

    def verdict(self, preview: str) -> Admitted | None:
        """None unless a worker has taken the preview, and soon finds it valid."""
        if not self._connection.call("is_taken", preview):
            return None
        found: Any = self._connection.redis.blpop([f"tg:verdict:{preview}"], _VERDICT_SECONDS)
        return Admitted.from_json(found[1]) if found and found[1] else None

    def withdraw(self, preview: str) -> None:
        """Remove a preview, unless it has become a job."""
        self._connection.call("withdraw", preview)

    def submit(
        self, owner: str, body: bytes, request: Admitted, key: str | None = None, preview: str | None = None
    ) -> tuple[StoredJob, bool]:
        """Store and queue a job in one step. Returns it, and whether it is the idempotency key's earlier job."""
        job_id = preview or _new_id()
        fields = {
            "format": str(FORMAT),
            "body_bytes": str(len(body)),
            "kind": request.kind,
            "label": orjson.dumps(request.label).decode(),
            "simulation": request.simulation,
            "retention_ms": self._retention_ms,
        }
        outcome, *record = self._connection.call(
            "submit",
            job_id,
            owner,
            "" if key is None else f"tg:key:{owner}:{_digest(key.encode())}",
            "" if key is None else _digest(body),
            self._max_queue,
            b"" if preview else pack(body),
            orjson.dumps(list(chain(*fields.items()))),
            *self._rq_job(job_id),
        )
        if outcome == b"expired":
            return self.submit(owner, body, request, key)
        if outcome == b"full":
            raise QueueFull
        if outcome == b"conflict":
            raise KeyReused
        return StoredJob.from_record(_paired(record[0])), outcome == b"replayed"

    def get(self, owner: str, job_id: str) -> StoredJob | None:
        found: Any = self._connection.redis.hgetall(record_key(job_id))
        record = {name.decode(): value for name, value in found.items()}
        return StoredJob.from_record(record) if record.get("owner") == owner.encode() else None

    def status(self, owner: str, job_id: str) -> str | None:
        found: Any = self._connection.redis.hmget(record_key(job_id), ["owner", "status"])
        return found[1].decode() if found[0] == owner.encode() else None

    def request(self, owner: str, job_id: str) -> StoredRequest | None:
        return stored_request(self._connection, job_id, owner)

    def page(
        self, owner: str, status: Status | None, limit: int, cursor: str | None
    ) -> tuple[list[JobSummary], str | None]:
        """Jobs from before the cursor, newest first, and the next cursor."""
        statuses = [status] if status else STATUSES
        rows = self._connection.call(
            "list", owner, cursor or "+inf", limit + 1, orjson.dumps(SUMMARY_FIELDS), *statuses
        )
        records = [{k: v for k, v in zip(SUMMARY_FIELDS, row, strict=True) if v is not None} for row in rows]
        records.sort(key=lambda record: int(record["created_at"]), reverse=True)
        next_cursor = records[limit - 1]["created_at"].decode() if len(records) > limit else None
        return list(map(self._summary, records[:limit])), next_cursor

    def _summary(self, record: dict[str, bytes]) -> JobSummary:
        summary = StoredJob.from_record(record).summary
        if summary.status == "succeeded" and "headline" not in record:
            summary.headline = self._old_headline(summary.id)
        return summary

    def _read_headline(self, job_id: str) -> Headline | None:
        """For a job that was stored without one."""
        result: Any = self._connection.redis.hget(record_key(job_id), "result")
        return headline_from(result)

    def cancel(self, owner: str, job_id: str) -> StoredJob | None:
        """A job that has ended stays as it is."""
        record = self._connection.call("cancel", job_id, owner)
        return StoredJob.from_record(_paired(record)) if record else None

    def delete(self, owner: str, job_id: str) -> bool:
        return bool(self._connection.call("delete", job_id, owner))

    def load(self) -> Load:
        queued, running, workers, has_room, stats = self._connection.call("load")
        counts = {name: float(value) for name, value in _paired(stats).items()}
        return Load(queued, running, workers, not has_room, counts)

    def _rq_job(self, job_id: str, *arguments: object) -> list[Any]:
        """The fields and values of the RQ job that runs ours."""
        job = self._connection.new.create_job(
            "worker.runner.run_job", args=[job_id, *arguments], job_id=job_id, timeout=-1, description="job"
        )
        job.enqueued_at = job.created_at
        return list(chain(*job.to_dict().items()))


def _new_id() -> str:
    return secrets.token_hex(16)


def _paired(flat: Sequence[bytes]) -> dict[str, bytes]:
    return {name.decode(): value for name, value in zip(flat[::2], flat[1::2], strict=True)}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
