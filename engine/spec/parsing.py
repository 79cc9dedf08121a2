"""From JSON to a request that can run."""

import secrets
from itertools import chain, islice
from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError

from engine.spec.base import Fault, InvalidRequest
from engine.spec.credit import CreditRequest
from engine.spec.market import MarketRequest
from engine.spec.methods import settle
from engine.spec.path import PathRequest

Request = MarketRequest | CreditRequest | PathRequest
MOST_FAULTS = 50

_ADAPTER: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="kind")])


def parse_request(body: bytes | str | dict) -> Request:
    """Validate a request and fill in its defaults and seed. Raises `InvalidRequest`."""
    import orjson

    try:
        request = _ADAPTER.validate_json(orjson.dumps(body) if isinstance(body, dict) else body)
    except ValidationError as error:
        raise InvalidRequest(Fault("/" + "/".join(map(str, e["loc"])), e["msg"]) for e in error.errors()) from None
    simulation = request.simulation
    found = chain(request.faults(), simulation.faults(), settle(request.kind, request.model_type, simulation))
    if faults := list(islice(found, MOST_FAULTS)):
        raise InvalidRequest(faults)
    if simulation.seed is None:
        simulation.seed = secrets.randbits(48)  # exact in JavaScript
    return request
