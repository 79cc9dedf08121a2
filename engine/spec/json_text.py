"""JSON as text: its encodings, its syntax errors and its repeated keys."""

import codecs
import io
import json
import math
import re
from collections.abc import Iterator, Mapping
from datetime import date, datetime, time
from decimal import Decimal
from itertools import islice
from typing import Any

from engine.spec.base import Fault, InvalidRequest
from engine.spec.messages import pointer_to, shown

# By the text at which the parser stopped.
_HINTS = {
    (b"//", b"/*", b"#"): "JSON has no comments: remove it",
    (b"```",): "Remove the Markdown fence around it",
    (b"'", "“".encode(), "”".encode()): 'Use straight double quotes (")',
    (b"True", b"False", b"None"): "Write true, false and null in lower case",
    (b"%",): "Write a percentage as a fraction: 0.05 for 5%",
}


def as_utf8(body: bytes | str | Mapping[str, Any]) -> bytes:
    """The body as UTF-8 with no byte-order mark. UTF-16 and UTF-32 are told by their first bytes (RFC 4627)."""
    if isinstance(body, str):
        return body.removeprefix("\ufeff").encode(errors="backslashreplace")  # a lone surrogate is refused later
    if not isinstance(body, bytes | bytearray):
        try:
            return json.dumps(body, default=_plain, separators=(",", ":")).encode()
        except (TypeError, ValueError, RecursionError) as error:
            raise InvalidRequest([Fault("", f"The request cannot be written as JSON: {error}.")]) from None
    encoding = json.detect_encoding(body)
    if encoding.startswith("utf-8"):
        return bytes(body).removeprefix(codecs.BOM_UTF8)
    try:
        return body.decode(encoding).encode()
    except UnicodeError:
        raise InvalidRequest([Fault("", "The body is not text: send JSON, saved as UTF-8.")]) from None


def _plain(value: Any) -> object:
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal):
        return float(value) if not value.is_snan() else math.nan
    if isinstance(value, Mapping):
        return dict(value)
    if getattr(getattr(value, "dtype", None), "kind", None) == "M":
        return value.astype("datetime64[s]").tolist()
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def syntax_fault(text: bytes, reason: str) -> Fault:
    """What is wrong with a text that the parser refused, for the given reason."""
    if not text.strip():
        return Fault("", "The body is empty: send a JSON request.")
    try:
        text.decode()
    except UnicodeDecodeError as error:
        line = text.count(b"\n", 0, error.start) + 1
        return Fault("", f"Line {line} is not UTF-8 (byte 0x{text[error.start]:02x}): save the file as UTF-8.")
    if re.search("surrogate|hex escape", reason):
        reason += ". A \\u escape from d800 to dfff is half a character, and needs its other half"
    elif place := re.search(r"line (\d+) column (\d+)", reason):
        rest = next(islice(io.BytesIO(text), int(place[1]) - 1, None), b"")[max(int(place[2]) - 1, 0) :]
        reason += next((f". {hint}" for starts, hint in _HINTS.items() if rest.startswith(starts)), "")
    return Fault("", f"The body is not valid JSON: {reason}.")


def repeated_key_faults(text: bytes) -> Iterator[Fault]:
    """Parsers keep only the last value of a repeated key, which would drop part of a book in silence."""

    def first_repeat(value: object) -> tuple[str | int, ...] | None:
        if isinstance(value, list):
            inner = ((i, first_repeat(entry)) for i, entry in enumerate(value) if isinstance(entry, list | tuple))
            return next(((i, *path) for i, path in inner if path), None)
        return value if isinstance(value, tuple) else None

    def check_object(pairs: list[tuple[str, object]]) -> tuple[str | int, ...] | None:
        """Stands in for the object: the path to its first repeated key, if it has one."""
        seen = set()
        for key, value in pairs:
            if key in seen:
                return (key,)
            if isinstance(value, list | tuple) and (path := first_repeat(value)):
                return (key, *path)
            seen.add(key)
        return None

    if path := json.loads(text, object_pairs_hook=check_object, parse_float=len, parse_int=len):
        yield Fault(pointer_to(path), f"The key {shown(path[-1])} is given twice in one object: keep one.")
