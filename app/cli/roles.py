"""`tailgauge serve`, and its two halves `api` and `worker`."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from app.cli import options
from app.cli.options import setting

if TYPE_CHECKING:
    import socket

    from app.settings import Settings


@click.command()
@setting("--workers", "Worker processes; 0 is allowed.", type=click.IntRange(min=0), show_default="one per core")
@setting(
    "--threads",
    "Threads for each job.",
    type=click.IntRange(min=1),
    show_default="as many as there are workers and cores, split among the jobs",
)
@setting("--data-dir", "Where its own Redis keeps the jobs.", default=".tailgauge", type=click.Path(path_type=Path))
@setting("--redis-server", "The program for its own Redis, or `bundled`.", show_default="from PATH, else bundled")
@options.redis_url(required=False)
@options.http
@options.cache_mb
@options.warm_up
@options.logs
def serve(workers: int | None, threads: int | None, data_dir: Path, redis_server: str | None, **given: Any) -> None:
    """Start the whole service: the API, workers and Redis."""
    with _until_stopped(given):
        from app.server import serve_api
        from app.supervisor import Supervisor
        from worker.cores import cores
        from worker.embedded import EmbeddedRedis

        listener = _listen(given)
        redis = None if given["redis_url"] else EmbeddedRedis(data_dir, redis_server)
        settings = _settings(given | ({"redis_url": redis.url} if redis else {}))
        workers = cores() if workers is None else workers
        flags = [f"--threads={threads}"] if threads else [f"--threads={min(cores(), workers)}", "--split-threads"]
        flags += [f"--log-level={given['log_level']}", f"--log-format={given['log_format']}"]
        flags += [f"--cache-mb={given['cache_mb']}", "--warm-up" if given["warm_up"] else "--no-warm-up"]
        with Supervisor(settings.redis_url, redis, workers, flags):
            serve_api(settings, listener)


@click.command()
@options.redis_url(required=True)
@options.http
@options.logs
def api(**given: Any) -> None:
    """Start the API alone."""
    with _until_stopped(given):
        from app.server import serve_api

        serve_api(_settings(given), _listen(given))


@click.command()
@options.redis_url(required=True)
@setting("--threads", "Threads for each job.", default=1, type=click.IntRange(min=1))
@click.option("--split-threads", is_flag=True, hidden=True)  # from `serve`, whose workers share one machine's cores
@options.cache_mb
@options.warm_up
@options.logs
def worker(redis_url: str, threads: int, split_threads: bool, cache_mb: float, warm_up: bool, **given: Any) -> None:
    """Start one worker."""
    with _until_stopped(given):
        from worker.processes import stop_signals
        from worker.start import work

        # Until its work begins it holds nothing, and an exception cannot be relied on to get out of the compiler.
        for number in stop_signals():
            signal.signal(number, signal.SIG_DFL)
        work(redis_url, threads=threads, split_threads=split_threads, cache_mb=cache_mb, warm_up=warm_up)


@contextmanager
def _until_stopped(given: dict[str, Any]) -> Iterator[None]:
    """Sets up the log, and turns the first signal to stop into a clean exit that a second cannot cut short."""
    from worker.processes import CannotStart, stop_signals

    signals = stop_signals()

    def interrupt(*_: object) -> None:
        for number in signals:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        for number in signals:
            signal.signal(number, interrupt)
        from worker import logs

        logs.configure(given["log_level"], given["log_format"])
        try:
            yield
        except CannotStart as error:
            raise click.ClickException(str(error)) from None


def _listen(given: dict[str, Any]) -> "socket.socket":
    from app.server import listen

    return listen(given["host"], given["port"], anywhere=bool(given["api_keys"] or given["allow_unauthenticated"]))


def _settings(given: dict[str, Any]) -> "Settings":
    from app.settings import Settings
    from engine.spec import Limits

    given = given | {
        "limits": Limits(**{field.name: given[field.name] for field in fields(Limits)}),
        "allowed_hosts": (*given["allowed_hosts"], given["host"].lower()),
    }
    return Settings(**{field.name: given[field.name] for field in fields(Settings)})
