"""Changing one place of a JSON value, named by its pointer."""

import copy
from typing import Any


def places(value: Any, pointer: str = "") -> dict[str, Any]:
    """Everything inside the value, by its pointer."""
    entries = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    found = {}
    for key, entry in entries:
        inner = f"{pointer}/{str(key).replace('/', '~1')}"
        found |= {inner: entry} | places(entry, inner)
    return found


def changed(body: dict, pointer: str, value: Any) -> dict:
    *steps, last = (int(step) if step.isdigit() else step for step in pointer.split("/")[1:])
    part = body = copy.deepcopy(body)
    for step in steps:
        part = part[step]
    part[last] = value
    return body
