"""Listed options named by one cell, as exchanges and brokers write them."""

import re
from datetime import date, datetime
from typing import NamedTuple

_ROOT, _RIGHT = r"(?P<root>[A-Z][A-Z0-9./]{0,5}?)", r"(?P<right>C|P|CALL|PUT)"
_STRIKE, _SLASHED = r"(?P<strike>\d{1,6}(?:\.\d+)?)", r"(?P<day>\d\d?/\d\d?/\d\d(?:\d\d)?)"
# These are the forms of US listings, whose dates put the month before the day.
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?:O:)?{_ROOT} ?(?P<day>\d{{6}}){_RIGHT}(?P<thousandths>\d{{8}})",  # ALDR 270319C00112500 (OCC)
        rf"[-.]?{_ROOT} ?(?P<day>\d{{6}}){_RIGHT}{_STRIKE}",  # -ALDR270319C112.5
        rf"{_ROOT} {_SLASHED} \$?{_STRIKE} {_RIGHT}",  # ALDR 03/19/2027 112.50 C
        rf"{_ROOT} US {_SLASHED} {_RIGHT}{_STRIKE}(?: EQUITY| INDEX)?",  # ALDR US 03/19/27 C112.5 Equity
        rf"{_ROOT} (?P<day>\d\d[A-Z]{{3}}\d\d) {_STRIKE} {_RIGHT}",  # ALDR 19MAR27 112.5 C
    )
]
_DATE_FORMATS = ("%y%m%d", "%m/%d/%Y", "%m/%d/%y", "%d%b%y")
_PUT_OR_CALL = re.compile(r"\b(?:PUT|CALL)S?\b")
_LETTER_AND_STRIKE = re.compile(r"\d ?[CP]$|\d [CP]\d")


class Contract(NamedTuple):
    root: str
    option: str
    strike: float
    expiry: date


def read_symbol(symbol: str) -> Contract | None:
    """The option that a symbol names, if it names one. Raises `ValueError` if its date is none."""
    if not 9 <= len(symbol) <= 50 or (match := _match(symbol.upper())) is None:
        return None
    parts = match.groupdict()
    strike = int(parts["thousandths"]) / 1000 if "thousandths" in parts else float(parts["strike"])
    return Contract(parts["root"], "call" if parts["right"][0] == "C" else "put", strike, _date(parts["day"]))


def speaks_of_option(text: str) -> bool:
    """Whether a cell such as `Put` or `ALDR Mar 110 call` describes an option, in whatever form."""
    text = text[:100].upper()
    if not re.search(r"\d", text):
        return bool(_PUT_OR_CALL.fullmatch(text))
    return bool(_PUT_OR_CALL.search(text) or _LETTER_AND_STRIKE.search(text) or _match(text))


def _match(symbol: str) -> re.Match[str] | None:
    return next((match for form in _FORMS if (match := form.fullmatch(symbol))), None)


def _date(text: str) -> date:
    for spelling in _DATE_FORMATS:
        try:
            return datetime.strptime(text, spelling).date()
        except ValueError:
            continue
    raise ValueError(f"looks like an option's symbol, but {text} is not a date.")
