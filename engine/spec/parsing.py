"""From JSON to a request that can run."""

import gc
import json
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain, islice
from operator import attrgetter
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel, FailFast, Field, TypeAdapter, ValidationError, create_model

from engine.spec.backtest import BacktestRequest
from engine.spec.base import FAIL_FAST, Fault, InvalidRequest
from engine.spec.credit import CreditRequest
from engine.spec.json_text import as_utf8, repeated_key_faults, syntax_fault
from engine.spec.limits import DEFAULT_LIMITS, Limits
from engine.spec.market import MarketRequest
from engine.spec.messages import faults_from, is_model
from engine.spec.methods import settle
from engine.spec.outline import outline_faults
from engine.spec.path import PathRequest
from engine.spec.what_if import Scope, WhatIfRequest

Request = MarketRequest | CreditRequest | PathRequest | BacktestRequest | WhatIfRequest
MOST_FAULTS = 50  # more than anyone mends in one go
_TaggedRequest = Annotated[Request, Field(discriminator="kind")]
REQUEST_ADAPTER: TypeAdapter[Request] = TypeAdapter(_TaggedRequest)

_FEW_VALUES = 250_000  # so few take little memory, whatever they are
_SMALL_BODY = 2**19  # so small a body can afford an error in every row
_MOST_ERRORS = 5_000  # more would take long to word, so only each list's first is reported
_FILLED_IN = {"levels", "relative_error"}  # their models set these, so they count as set even when not sent
_INNER_PARTS = {"obligors": ["lgd"], "assets": ["marginal"], "factors": ["marginal", "term_structure"]}  # of rows
_DEFAULT_MODELS = {"market": "normal", "credit": "gaussian_copula"}


def parse_request(body: bytes | str | Mapping[str, Any], limits: Limits = DEFAULT_LIMITS) -> Request:
    """Validate a request and fill in its defaults and seed. Raises `InvalidRequest`."""
    text = as_utf8(body)
    if len(body if isinstance(body, bytes) else text) > limits.max_body_bytes:
        raise InvalidRequest([Fault("", limits.body_too_large())])
    if _has_many_values(text):
        _refuse(outline_faults(text, limits))
    with _collector_paused():
        request, respelled = _validate(text, limits)
        simulation = request.simulation
        if respelled or len(text) < _SMALL_BODY or _count(text, ":") != _count_keys(request, text):
            _refuse(repeated_key_faults(text))
        if "max_seconds" not in simulation.model_fields_set:
            simulation.max_seconds = min(simulation.max_seconds, limits.max_seconds)
        _refuse(limits.faults(request, len(text)))
        has_dof = getattr(getattr(request, "model", None), "dof", None) is not None
        unsuited = settle(request.kind, request.model_type, simulation, has_dof=has_dof)
        _refuse(chain(request.faults(), simulation.faults(), unsuited))
    if simulation.seed is None:
        simulation.seed = secrets.randbits(48)  # exact in JavaScript
    return request


def check_trades(request: WhatIfRequest, scope: Scope, limits: Limits) -> None:
    """What `parse_request` cannot check without the job. Raises `InvalidRequest`."""
    _refuse(scope.faults(request.trades))
    if market := scope.market:
        for i, trade in enumerate(request.trades):
            _refuse(limits.flow_faults(f"/trades/{i}/positions", market, trade.positions or []))


def reopen_request(body: bytes, simulation: bytes | str) -> Request:
    """A request that `parse_request` once accepted, from its body and the JSON of its filled-in `simulation`.

    No limit applies, and the checks across fields are not made again.
    """
    with _collector_paused():
        request, _ = _validate(as_utf8(body), None)
    return with_simulation(request, simulation)


def with_simulation(request: Request, simulation: bytes | str) -> Request:
    request.simulation = request.simulation.model_validate_json(simulation)
    return request


def _has_many_values(text: bytes) -> bool:
    return len(text) > _FEW_VALUES and _count(text, ",") + _count(text, "[") > _FEW_VALUES


def _count(text: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`."""
    codes, step = np.frombuffer(text, np.uint8), 2**16  # a piece that stays in the cache
    return sum(int(np.count_nonzero(codes[i : i + step] == ord(character))) for i in range(0, len(codes), step))


def _refuse(faults: Iterable[Fault]) -> None:
    if first := list(islice(faults, MOST_FAULTS)):
        raise InvalidRequest(first)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A book is many new objects and no garbage: collecting while it is built only takes time."""
    if was_on := gc.isenabled():  # a thread that finds it off must leave it alone, or it could stay off for good
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _thorough(annotation: Any) -> Any:
    """The same type, but with lists that report every bad entry. Each model becomes a subclass of the same name."""
    if is_model(annotation):
        fields: dict[str, Any] = {name: _thorough_field(**f.asdict()) for name, f in annotation.model_fields.items()}
        return create_model(annotation.__name__, __base__=annotation, **fields)
    origin: Any = Union if get_origin(annotation) is UnionType else get_origin(annotation)
    if origin in (Annotated, Union, list):
        return origin[tuple(map(_thorough, get_args(annotation)))]
    return None if annotation is FAIL_FAST or isinstance(annotation, FailFast) else annotation


def _thorough_field(annotation: Any, metadata: list[Any], attributes: dict[str, Any]) -> Any:
    return _thorough(Annotated[annotation, *metadata, Field(**attributes)])


@cache
def _thorough_adapter() -> TypeAdapter[Request]:
    """Built when the first small request is refused, to list all that is wrong with it."""
    return TypeAdapter(_thorough(_TaggedRequest))


def _validate(text: bytes, limits: Limits | None, respelled: bool = False) -> tuple[Request, bool]:
    """The request, and whether its text had to be respelled."""
    try:
        return REQUEST_ADAPTER.validate_json(text), respelled
    except ValidationError as error:
        if limits:
            _refuse(outline_faults(text, limits))
        errors = error.errors(include_url=False)
    if errors[0]["type"] == "json_invalid":
        raise InvalidRequest([syntax_fault(text, errors[0]["ctx"]["error"])])
    if not respelled and any(error["type"] in ("int_type", "union_tag_not_found") for error in errors):
        del errors
        return _validate(_respelled(text), limits, respelled=True)
    if len(text) <= _SMALL_BODY:
        try:
            _thorough_adapter().validate_json(text)
        except ValidationError as error:
            errors = error.errors(include_url=False) if error.error_count() <= _MOST_ERRORS else errors
    raise InvalidRequest(islice(faults_from(errors, Request), MOST_FAULTS))


def _respelled(text: bytes) -> bytes:
    """The same request as the strict models want it: whole numbers as integers, and the model's type named."""
    data = json.loads(text)
    with suppress(AttributeError, KeyError, TypeError):  # validation will say what is out of shape
        data["model"].setdefault("type", _DEFAULT_MODELS[data["kind"]])
    if isinstance(data, dict):
        _make_whole(data.get("simulation"), ("seed", "samples", "strata", "stages"))
        _make_whole(data, ("window",))
        for name in ("model", "series"):
            _make_whole(data.get(name), ("overlap",))
        for book in (data, *_rows(data, "trades")):
            for name, field in (("obligors", "count"), ("positions", "frequency")):
                for row in _rows(book, name):
                    _make_whole(row, (field,))
    return as_utf8(data) if isinstance(data, dict) else text


def _rows(part: object, name: str) -> list[object]:
    return part[name] if isinstance(part, dict) and isinstance(part.get(name), list) else []


def _make_whole(part: object, names: Iterable[str]) -> None:
    for name in names:
        if isinstance(part, dict) and isinstance(value := part.get(name), float) and value.is_integer():
            part[name] = int(value) if abs(value) <= 2**53 else value  # beyond that, digits may have been lost


def _count_keys(part: BaseModel, text: bytes) -> int:
    """At most the number of distinct keys that were sent. When it equals the text's colons, none was repeated."""
    count = 0
    for name in part.model_fields_set:
        count += name not in _FILLED_IN or f'"{name}"'.encode() in text
        value = getattr(part, name)
        if isinstance(value, BaseModel):
            count += _count_keys(value, text)
        elif isinstance(value, list) and value and isinstance(value[0], BaseModel):
            count += sum(map(len, map(attrgetter("__pydantic_fields_set__"), value)))
            for field in _INNER_PARTS.get(name, ()):
                inner = (row.__dict__.get(field) for row in value)
                count += sum(len(each.__pydantic_fields_set__) for each in inner if each and type(each) is not float)
    return count
