"""Currencies as files name them: by a code, by a sign, or in hundredths."""

import re
from unicodedata import normalize

from app.imports.spellings import SPELLINGS

CODES: list[str] = SPELLINGS["currencies"]["codes"].split()
DOLLAR = "$"  # of a country that the file does not name
_SIGNS: dict[str, str] = SPELLINGS["currencies"]["signs"]
_MINOR: dict[str, str] = SPELLINGS["currencies"]["minor"]
_IN_NUMBER = re.compile(rf"[{''.join(_SIGNS)}]|^[A-Za-z]{{3}}(?=[ \d(-])|(?<=[ \d)])[A-Za-z]{{3}}$")


def currency_named(text: str) -> str | None:
    """A known currency's code, or its hundredth's."""
    if text in _MINOR or text.lower() == "pence":
        return text if text in _MINOR else "pence"
    return _SIGNS.get(text) or (text.upper() if text.upper() in CODES else None)


def currency_of_cell(cell: str) -> str:
    """Of a column of currencies, in any case or width and with or without a full stop. It need not be a known one."""
    text = normalize("NFKC", cell).rstrip(".")
    return currency_named(text) or text.upper()


def currency_in(number: str) -> str | None:
    """That of a cell such as `€12` or `12 USD`."""
    return currency_named(found[0]) if not number.isdigit() and (found := _IN_NUMBER.search(number)) else None


def major(currency: str) -> tuple[str, float]:
    """The currency that rates are quoted for, and what one unit of this one is worth in it."""
    return (_MINOR[currency], 0.01) if currency in _MINOR else (currency.upper(), 1.0)


def which_dollar(home: str | None) -> str:
    return home if home and home in SPELLINGS["currencies"]["dollars"].split() else "USD"
