"""Serves the API on a socket."""

import logging
import socket
from contextlib import suppress
from ipaddress import ip_address

import uvicorn
from redis import RedisError

from app.api import create_app
from app.openapi import EXAMPLES
from app.settings import Settings
from engine.spec import parse_request
from worker.connection import Connection
from worker.processes import CannotStart, settle_memory

log = logging.getLogger("tailgauge.api")


def listen(host: str, port: int, *, anywhere: bool) -> socket.socket:
    """Bind before anything else starts, so that a port in use is the first thing said."""
    try:
        found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not anywhere and not ip_address(address[0]).is_loopback:
            raise CannotStart(
                f"Without API keys, anyone who can reach {address[0]} could read every book. Set TAILGAUGE_API_KEYS, "
                "or keep to loopback (127.0.0.1), or accept that with --allow-unauthenticated."
            )
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(2048)
    except OSError as error:
        raise CannotStart(f"Cannot listen on {host}:{port}: {error.strerror}. Set --host or --port.") from None
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = "localhost" if ip_address(host).is_unspecified else host
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def serve_api(settings: Settings, listener: socket.socket) -> None:
    """Until SIGINT or SIGTERM."""
    app = create_app(settings)
    _warn_of_eviction(app.state.service.connection)
    parse_request(EXAMPLES["market"])  # builds the validator, which the first request would wait for
    settle_memory()

    class Server(uvicorn.Server):
        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            app.state.service.changes.close()
            await super().shutdown(sockets)

    config = uvicorn.Config(
        app, log_config=None, access_log=False, server_header=False, timeout_keep_alive=75, timeout_graceful_shutdown=5
    )
    print(f"Tailgauge is listening on {url_of(listener)} (API reference at /docs; Ctrl-C stops it)", flush=True)
    Server(config).run([listener])


def _warn_of_eviction(connection: Connection) -> None:
    with suppress(RedisError):
        facts: dict = connection.redis.info()
        if facts.get("maxmemory") and facts.get("maxmemory_policy") != "noeviction":
            log.warning("Redis may evict jobs when it is full: set its maxmemory-policy to noeviction")
        if facts.get("aof_enabled") == 0:
            log.warning("Redis will lose jobs if it is killed: set appendonly yes")
