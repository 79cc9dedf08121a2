"""The connection to Redis, the RQ queues on it, and the script that changes jobs."""

from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq import Queue
from rq.serializers import JSONSerializer

EVENTS = "tg:events"
_SCRIPT = files("worker").joinpath("store.lua").read_text(encoding="utf-8")


class Connection:
    """Calls fail at once while Redis is down: the API then answers 503, and workers try again."""

    def __init__(self, url: str, timeout: float = 5) -> None:
        self.redis = Redis.from_url(
            url, socket_timeout=timeout, socket_connect_timeout=2, retry=Retry(NoBackoff(), 0), protocol=2
        )
        self.new, self.long, self.shards = (
            Queue(name, connection=self.redis, serializer=JSONSerializer)
            for name in ("tailgauge", "tailgauge-long", "tailgauge-shards")
        )
        self._script = self.redis.register_script(_SCRIPT)

    def call(self, function: str, *arguments: str | bytes | float) -> Any:
        """Run one function of store.lua."""
        return self._script(args=[function, *arguments])


def record_key(job_id: str) -> str:
    return f"tg:job:{job_id}"


def body_key(job_id: str) -> str:
    return f"tg:body:{job_id}"


def without_secrets(url: str) -> str:
    """A Redis URL that may be logged. A password can stand before the host or in the query."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
