"""Requests and results as Pydantic models. Importing them loads no Numba."""

from engine.spec.backtest import BacktestRequest
from engine.spec.base import Fault, InvalidRequest
from engine.spec.credit import CreditRequest
from engine.spec.limits import Limits
from engine.spec.market import MarketRequest
from engine.spec.parsing import Request, parse_request
from engine.spec.path import PathRequest
from engine.spec.result import Estimate, Result
from engine.spec.what_if import WhatIfRequest

__all__ = [
    "BacktestRequest",
    "CreditRequest",
    "Estimate",
    "Fault",
    "InvalidRequest",
    "Limits",
    "MarketRequest",
    "PathRequest",
    "Request",
    "Result",
    "WhatIfRequest",
    "parse_request",
]
