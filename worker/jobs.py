"""A job as users see it, and how it is read from its stored record."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal, get_args

import orjson
from pydantic import BaseModel, Field

from engine.spec import Result
from worker.headlines import Headline, headline_of

# Of a stored job. A release that changes it must still read the earlier ones.
#   1: the body is as it was sent.
#   2: the body is one Zstandard frame, and the record has its size as sent in `body_bytes`.
FORMAT = 2

Status = Literal["queued", "running", "succeeded", "failed", "canceled"]
STATUSES: tuple[Status, ...] = get_args(Status)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class UnknownFormat(Exception):
    """A later release wrote the job."""


class Failure(BaseModel):
    code: str = Field(description="worker_lost, out_of_memory, invalid_request, unknown_format or internal_error.")
    message: str


class JobSummary(BaseModel):
    """A job without its result."""

    id: str
    label: str | None
    kind: str
    status: Status
    progress: float = Field(ge=0, le=1)
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None = Field(description="When the finished job will be forgotten.")
    workers_lost: int = Field(description="How often a worker died while it had the job.")
    error: Failure | None
    headline: Headline | None = Field(description="The one figure to show in a list, once it has succeeded.")


class Job(JobSummary):
    result: Result | None


# The record's fields that a summary is made from.
SUMMARY_FIELDS = (
    *("format", "id", "label", "kind", "status", "progress"),
    *("created_at", "started_at", "finished_at", "retention_ms", "crashes", "error", "headline"),
)


@dataclass(frozen=True)
class StoredJob:
    """A job whose result is still the JSON that its worker wrote: answering with it costs no parsing."""

    summary: JobSummary
    result: bytes | None

    @classmethod
    def from_record(cls, record: Mapping[str, bytes]) -> "StoredJob":
        check_format(record["format"])
        status = record["status"].decode()
        finished, headline, result = _time(record.get("finished_at")), record.get("headline"), record.get("result")
        summary = {
            "id": record["id"].decode(),
            "label": orjson.loads(record["label"]),
            "kind": record["kind"].decode(),
            "status": status,
            "progress": 1 if status == "succeeded" else float(record.get("progress", 0)),
            "created_at": _time(record["created_at"]),
            "started_at": None if status == "queued" else _time(record.get("started_at")),
            "finished_at": finished,
            "expires_at": finished and finished + timedelta(milliseconds=int(record["retention_ms"])),
            "workers_lost": int(record.get("crashes", 0)),
            "error": orjson.loads(record.get("error", b"null")),
            "headline": orjson.loads(headline) if headline else headline_from(result),
        }
        return cls(JobSummary.model_validate(summary), result)

    @property
    def ended(self) -> bool:
        return self.summary.finished_at is not None

    def to_json(self) -> bytes:
        """As a `Job`."""
        result = self.result and orjson.Fragment(self.result)
        return orjson.dumps(self.summary.model_dump(mode="json") | {"result": result})


def headline_from(result: bytes | None) -> Headline | None:
    """For a job that was stored without a headline."""
    return headline_of(Result.model_validate_json(result)) if result else None


def check_format(stored: bytes) -> None:
    if int(stored) > FORMAT:
        raise UnknownFormat(f"The job is stored in format {int(stored)}, which needs a later release of Tailgauge.")


def result_json(result: Result) -> str:
    """Without the parts that belong to other kinds of request. A null further in is an answer, and stays."""
    return result.model_dump_json(exclude={name for name, value in result if value is None})


def _time(microseconds: bytes | None) -> datetime | None:
    return None if microseconds is None else _EPOCH + timedelta(microseconds=int(microseconds))
