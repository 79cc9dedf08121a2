"""Which column holds which field."""

import re
from collections.abc import Collection, Mapping

from app.imports.decoding import plain, tidy
from app.imports.report import listed, quoted, refuse

_UNIT = re.compile(r"[(\[]([^()\[\]]{0,30})[)\]]$|(%)$|[ _](pct|percent|bps?|usd|eur|gbp|chf|jpy)$")
_RATE_UNITS = {"%": "%", "in %": "%", "pct": "%", "percent": "%", "bp": "bp", "bps": "bp"}
_CURRENCY = re.compile(r"[$€£¥₹]|usd|eur|gbp|chf|jpy|cad|aud")


def key(header: str) -> str:
    """A header without its case, punctuation, currency or rate unit. Any other unit stays, so it matches no field."""
    text = plain(header)
    if (unit := _UNIT.search(text)) and (rate_unit(header) or _CURRENCY.fullmatch(unit[unit.lastindex or 0])):
        text = text[: unit.start()]
    return re.sub(r"[\W_]", "", text)


def rate_unit(header: str) -> str | None:
    """`%` or `bp` where the header says that its numbers are in them."""
    unit = _UNIT.search(plain(header))
    return _RATE_UNITS.get(unit[unit.lastindex or 0].strip()) if unit else None


class Fields:
    """The fields of one kind of file, each with the headers that people give it, the most telling first."""

    def __init__(self, aliases: Mapping[str, str], mapping: list[str]) -> None:
        self._aliases = {field: names.split() for field, names in aliases.items()}
        self.mapped: dict[str, str] = {}
        for entry in mapping:
            field, *header = re.split(r"[:=]", entry, maxsplit=1)
            if not header or field not in aliases:
                fields = ", ".join(aliases)
                refuse(f"The option column takes field:header, not {quoted(entry)}. The fields are: {fields}.")
            self.mapped[field] = tidy(header[0])
        self._known = {name for names in self._aliases.values() for name in names}
        self._known |= {key(header) for header in self.mapped.values() if header}

    def count_known(self, row: list[str]) -> int:
        return len(self._known & {key(cell) for cell in row})

    def locate(self, names: list[str]) -> dict[str, int]:
        """The column of each field that has one."""
        keys = [key(name) for name in names]
        found = {field: _mapped_column(header, names, keys) for field, header in self.mapped.items() if header}
        taken = {i for field, i in found.items() if field != "group"}  # a book may be grouped by another field
        for field, aliases in self._aliases.items():
            for alias in aliases if field not in self.mapped else ():
                if columns := [i for i, name in enumerate(keys) if name == alias and i not in taken]:
                    if len(columns) > 1:
                        both = listed(f"{i + 1} ({names[i]})" for i in columns)
                        refuse(f"Columns {both} could each be the {field}. Rename or remove all but one.")
                    found[field] = columns[0]
                    break
        return found

    def require(self, found: Collection[str], names: list[str], *choices: str) -> None:
        if not any(field in found for field in choices):
            field = choices[0]
            refuse(
                f"No column holds the {field}. Name one {' or '.join(self._aliases[field][:3])}, or set the option "
                f"column to {field}:HEADER. The headers are: {listed(names, 30)}."
            )


def _mapped_column(header: str, names: list[str], keys: list[str]) -> int:
    columns = [i for i, name in enumerate(names) if name == header]
    columns = columns or [i for i, name in enumerate(keys) if name == key(header)]
    if len(columns) != 1:
        cause = "is the header of several columns" if columns else "is not a header"
        refuse(f"The option column names {quoted(header)}, which {cause}. The headers are: {listed(names, 30)}.")
    return columns[0]
