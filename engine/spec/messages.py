"""From Pydantic's errors to faults: a pointer into the body as it was sent, and a sentence on how to mend it."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from engine.spec.base import Fault

_TYPE_NAMES = {
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list",
    "model_type": "an object",
    "dict_type": "an object",
    "model_attributes_type": "an object",
    "date_type": "a date such as 2027-03-19",
    "date_parsing": "a date such as 2027-03-19",
}
_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}
# The characters of a value that a message quotes, and how alike a word must be to be suggested: a slip or two in six.
_LONGEST_QUOTE, _LEAST_LIKENESS = 60, 0.7
_RATES = {"rate", "dividend_yield", "zero_rates", "coupon", "fixed_rate", "fixing"}
_FRACTIONS = {"pd", "lgd", "correlation", "loadings", "relative_error", "moves", "drift"}
_USUAL_NAMES = {
    "volatility": "vol",
    "sigma": "vol",
    "qty": "quantity",
    "price": "spot",
    "maturity": "expiry",
    "expiry": "maturity",
    "underlying": "asset",
    "ticker": "asset",
    "df": "dof",
    "nu": "dof",
    "ead": "exposure",
    "portfolio": "positions",
}


@dataclass(frozen=True)
class _Placed:
    """An error with its path in the body, and the model that holds the path's last field."""

    path: tuple[str | int, ...]
    owner: type[BaseModel] | None
    error: ErrorDetails

    @property
    def subject(self) -> str:
        name = next((step for step in reversed(self.path) if isinstance(step, str)), "The body")
        return f"Each entry of {name}" if self.path and isinstance(self.path[-1], int) else name


def pointer_to(path: Sequence[str | int]) -> str:
    """RFC 6901."""
    return "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in path)


def shown(value: object) -> str:
    """A value as a message quotes it."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."


def faults_from(errors: Sequence[ErrorDetails], root: object) -> Iterator[Fault]:
    """One fault for each place that is wrong. `root` is the type that was validated."""
    places: dict[tuple[str | int, ...], list[_Placed]] = {}
    for error in errors:
        placed = _place(error, root)
        places.setdefault(placed.path, []).append(placed)
    # Each member of a plain union complains. The one that got furthest is the one that was meant.
    entered = {path[:length] for path in places for length in range(len(path))}
    for path, found in places.items():
        if specific := [placed for placed in found if placed.error["type"] not in _TYPE_NAMES]:
            yield _explain(specific[0])
        elif path not in entered:
            yield Fault(pointer_to(path), _wrong_type(found))


def _members(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Annotated:
        return _members(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [member for part in get_args(annotation) for member in _members(part)]
    return [] if annotation is NoneType else [annotation]


def is_model(annotation: Any) -> bool:
    return get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _member_called(label: str, members: list[Any]) -> Any:
    """The member of a union that Pydantic's label stands for: a tag, or else a description of the type."""
    for model in filter(is_model, members):
        tags = [_fields(model).get(name) for name in ("kind", "type")]
        if model.__name__ in label or any(get_origin(tag) is Literal and label in get_args(tag) for tag in tags):
            return model
    return next((member for member in members if get_origin(member) is list and "list[" in label), None)


def _place(error: ErrorDetails, annotation: Any) -> _Placed:
    """Follow the error's location through the types, leaving out the steps that only name a union's member."""
    path: list[str | int] = []
    owner = None
    for step in error["loc"]:
        members = _members(annotation)
        if len(members) > 1:
            annotation = _member_called(str(step), members)
            continue
        path.append(step)
        if members and is_model(members[0]):
            owner = members[0]
            annotation = _fields(owner).get(str(step))
        else:
            annotation = next(reversed(get_args(members[0])), None) if members else None
    return _Placed(tuple(path), owner, error)


def _wrong_type(found: list[_Placed]) -> str:
    value = found[0].error["input"]
    wanted = dict.fromkeys(_TYPE_NAMES[placed.error["type"]] for placed in found)
    sentence = f"{found[0].subject} must be {' or '.join(wanted)}, not {shown(value)}."
    if isinstance(value, str) and any("number" in name for name in wanted):
        if value.strip().endswith("%"):
            return f"{sentence} Write a percentage as a fraction: 0.05 for 5%."
        if value.strip().lstrip("+-").replace(".", "").replace(",", "").isdigit():
            return f"{sentence} Leave out the quotes and any thousands separator, and use a decimal point."
    return sentence


def _explain(placed: _Placed) -> Fault:
    error, subject, path = placed.error, placed.subject, placed.path
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if kind in ("union_tag_not_found", "union_tag_invalid"):
        tag = context["discriminator"].strip("'")
        path = (*path, tag)
        if kind == "union_tag_invalid":
            detail = _not_a_choice(tag, value.get(tag), context["expected_tags"])
        else:
            detail = f"{tag} is required: add it, as one of {_tags(placed)}."
    elif kind == "literal_error":
        detail = _not_a_choice(subject, value, context["expected"])
    elif kind == "missing":
        detail = f"{subject} is required: add it."
    elif kind == "extra_forbidden":
        detail = _unknown_field(subject, list(_fields(placed.owner)) if placed.owner else [])
    elif kind in _BOUNDS or kind == "finite_number":
        detail = _out_of_range(placed)
    elif kind in ("too_short", "string_too_short"):
        least = context["min_length"]
        detail = f"{subject} must not be empty." if least == 1 else f"{subject} needs at least {least} entries."
    elif kind in ("too_long", "string_too_long"):
        unit = "entries" if kind == "too_long" else "characters"
        detail = f"{subject} may have at most {context['max_length']:,} {unit}: shorten it."
    elif kind == "value_error":
        detail = str(context["error"])
    else:
        detail = f"{error['msg']}."
    return Fault(pointer_to(path), detail)


def _tags(placed: _Placed) -> str:
    if placed.owner is None:
        return "market, credit, path, backtest, what_if"
    members = _members(_fields(placed.owner)[next(step for step in reversed(placed.path) if isinstance(step, str))])
    if get_origin(members[0]) is list:
        members = _members(get_args(members[0])[0])
    return ", ".join(tag for model in filter(is_model, members) for tag in get_args(_fields(model).get("type")))


def _nearest(word: object, choices: list[str]) -> str | None:
    text = str(word)[:_LONGEST_QUOTE].strip().lower()
    if _USUAL_NAMES.get(text) in choices:
        return _USUAL_NAMES[text]
    return next(iter(get_close_matches(text, choices, n=1, cutoff=_LEAST_LIKENESS)), None)


def _not_a_choice(subject: str, value: object, expected: str) -> str:
    choices = expected.replace(" or ", ", ").replace("'", "").split(", ")
    hint = f" Did you mean {near}?" if (near := _nearest(value, choices)) else ""
    return f"{subject} cannot be {shown(value)}: use one of {', '.join(choices)}.{hint}"


def _unknown_field(name: str, known: list[str]) -> str:
    if near := _nearest(name, known):
        return f"There is no field {shown(name)} here. Did you mean {near}?"
    return f"There is no field {shown(name)} here: remove it. The fields are {', '.join(known)}."


def _out_of_range(placed: _Placed) -> str:
    error, value = placed.error, placed.error["input"]
    if error["type"] == "finite_number" or (isinstance(value, float) and not math.isfinite(value)):
        return f"{placed.subject} must be a finite number, not {shown(value)}."
    key, words = _BOUNDS[error["type"]]
    bound = error["ctx"][key]
    sentence = f"{placed.subject} must be {words} {bound:.12g}, not {shown(value)}."
    name = "moves" if placed.path[-2:-1] == ("moves",) else placed.subject.removeprefix("Each entry of ")
    if name in _RATES and abs(value) <= 10_000:
        return (
            f"{sentence} That looks like a percentage: write it as the fraction {value / 100:g}, "
            f"or as {value / 10_000:g} if it is in basis points."
        )
    if name in _FRACTIONS and bound * value > 0 and abs(bound) < abs(value) <= 100:
        return f"{sentence} That looks like a percentage: write it as the fraction {value / 100:g}."
    return sentence
