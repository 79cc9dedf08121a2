"""The settings of `serve`, `api` and `worker`. Each is a flag, and an environment variable with the same name."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

_COUNT = click.IntRange(min=1)
_AMOUNT = click.FloatRange(min=0, max=1e6, min_open=True)
# Under a prefix that began with one of these, a path with the prefix could not be told from one without.
_OWN_PATHS = ("v1", "static", "static-offline-docs", "docs", "openapi.json", "healthz", "readyz", "metrics")


class _Setting(click.Option):
    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        """Kubernetes and Docker tell of a service named tailgauge in TAILGAUGE_PORT=tcp://…, which is not for us."""
        value = super().resolve_envvar_value(ctx)
        return None if str(self.envvar).endswith("_PORT") and re.match(r"(tcp|udp|sctp)://", value or "") else value


def variable_of(flag: str) -> str:
    """The environment variable of a flag such as `--warm-up/--no-warm-up`."""
    return "TAILGAUGE_" + flag.partition("/")[0].removeprefix("--").replace("-", "_").upper()


def setting(flag: str, description: str, **options: Any) -> Decorator:
    options.setdefault("show_default", True)
    return click.option(flag, cls=_Setting, envvar=variable_of(flag), show_envvar=True, help=description, **options)


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _words(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[str, ...]:
    return tuple((text or "").replace(",", " ").split())


def _keys(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[str, ...]:
    keys = _words(context, parameter, text)
    if text and not keys:
        raise click.BadParameter("it is set, but holds no key.")
    return keys


def _hosts(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[str, ...]:
    return tuple(host.lower().partition(":")[0] for host in _words(context, parameter, text))


def _origins(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[str, ...]:
    origins = tuple(origin.lower().rstrip("/") for origin in _words(context, parameter, text))
    for origin in origins:
        if not re.fullmatch(r"\*|[a-z-]+://[^/*]+", origin):
            raise click.BadParameter(f"{origin!r} is not an origin such as https://risk.example.com.")
    return origins


def _number(context: click.Context, parameter: click.Parameter, value: float) -> float:
    if math.isnan(value):
        raise click.BadParameter("it must be a number.")
    return value


def _root_path(context: click.Context, parameter: click.Parameter, text: str | None) -> str:
    if not (path := (text or "").strip("/")):
        return ""
    segments = path.split("/")
    if not all(re.fullmatch(r"[\w~-][\w.~-]*", segment, re.ASCII) for segment in segments):
        raise click.BadParameter(f"{text!r} is not a path such as /risk: use letters, digits and . _ ~ -.")
    if segments[0] in _OWN_PATHS:
        raise click.BadParameter(f"/{segments[0]} is one of the service's own paths: choose another prefix.")
    return f"/{path}"


def _redis_url(context: click.Context, parameter: click.Parameter, url: str | None) -> str | None:
    from worker.address import check_url

    try:
        if url:
            check_url(url)
    except ValueError:  # its message may quote the password
        raise click.BadParameter(
            "use redis://[:PASSWORD@]HOST:PORT/DB, rediss://..., unix:///PATH or "
            "redis+sentinel://[:PASSWORD@]HOST:PORT,HOST:PORT/MASTER/DB, with the password percent-encoded "
            "and only redis-py's options in the query."
        ) from None
    return url or None


def redis_url(*, required: bool) -> Decorator:
    own = "" if required else " Without it, the service starts its own."
    description = f"redis://, rediss:// (TLS), unix:// or redis+sentinel://.{own}"
    return setting("--redis-url", description, metavar="URL", required=required, callback=_redis_url)


warm_up = setting("--warm-up/--no-warm-up", "Compile or load every kernel before taking a job.", default=True)

cache_mb = setting(
    "--cache-mb",
    "What each worker may keep for what-ifs.",
    default=256.0,
    type=click.FloatRange(0, 1e6),
    callback=_number,
)

logs = together(
    setting("--log-level", "", default="info", type=click.Choice(["debug", "info", "warning", "error"], False)),
    setting("--log-format", "auto is text on a terminal.", default="auto", type=click.Choice(["auto", "json", "text"])),
)

http = together(
    setting("--host", "The address to listen on.", default="127.0.0.1"),
    setting("--port", "0 takes a free one.", default=8000, type=click.IntRange(0, 65535)),
    setting("--root-path", "The path under which a proxy shows the service, such as /risk.", callback=_root_path),
    setting("--api-keys", "Bearer keys, separated by commas. Prefer the variable: a flag shows in ps.", callback=_keys),
    setting("--allow-unauthenticated", "Listen beyond loopback without keys.", is_flag=True),
    setting("--allowed-hosts", "Without keys: the names, besides localhost, that reach the API.", callback=_hosts),
    setting("--cors-origins", "The origins of web pages that may call the API.", callback=_origins),
    setting("--retention-days", "How long a finished job is kept.", default=7.0, type=_AMOUNT, callback=_number),
    setting("--max-queue", "The most jobs that may wait.", default=10_000, type=_COUNT),
    setting("--max-body-mb", "The largest body.", default=64.0, type=_AMOUNT, callback=_number),
    setting("--max-depth", "The deepest nesting of JSON.", default=32, type=click.IntRange(8, 128)),
    setting("--max-assets", "The most assets and factors, without loadings.", default=2_000, type=_COUNT),
    setting("--max-factors", "The most assets and factors, with loadings.", default=20_000, type=_COUNT),
    setting("--max-cash-flows", "The most coupons and other cash flows.", default=5_000_000, type=_COUNT),
    setting("--max-positions", "The most positions.", default=500_000, type=_COUNT),
    setting("--max-obligors", "The most rows of obligors.", default=1_000_000, type=_COUNT),
    setting("--max-measures", "The most thresholds, and the most levels.", default=100, type=_COUNT),
    setting("--max-scenarios", "The most stress scenarios.", default=1_000, type=_COUNT),
    setting("--max-days", "The most rows of a history.", default=100_000, type=_COUNT),
    setting("--max-contributions", "The most groups times levels, and the like.", default=200_000, type=_COUNT),
    setting("--max-seconds", "The largest max_seconds.", default=3_600.0, type=_AMOUNT, callback=_number),
)
