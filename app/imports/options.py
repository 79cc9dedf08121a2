"""The options of each import: the routes' query parameters, and the flags of `tailgauge run`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

DateOrder = Literal["dmy", "mdy", "ymd"]


class FileOptions(BaseModel):
    """What a file may leave ambiguous."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    column: list[str] = Field(
        [], description="`field:header` reads a field from that column; `field:` reads it from none. Repeatable."
    )
    encoding: str | None = Field(None, max_length=40, description="Such as cp1251. Detected when absent.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark. Detected when absent.")
    date_order: DateOrder | None = Field(None, description="The order within a numeric date. Detected when absent.")


class BookOptions(FileOptions):
    percent: list[str] = Field([], description="A field whose plain numbers are percentages. Repeatable.")


class PositionOptions(BookOptions):
    exercise: Literal["european", "american"] | None = Field(
        None, description="For options whose row gives no style. European, with a warning, when absent."
    )
    multiplier: float | None = Field(
        None, gt=0, le=1e9, description="For options whose row gives none. 1, with a warning, when absent."
    )


class ObligorOptions(BookOptions):
    lgd: float | None = Field(None, ge=0, le=1, description="For rows that give no LGD.")
    sector_correlation: float = Field(0.5, ge=0, le=1, description="Between the factors of any two sectors.")


class PriceOptions(FileOptions):
    model: Literal["normal", "student_t", "copula"] = "normal"
    volatility: Literal["sample", "ewma"] = "sample"
    decay: float = Field(0.94, ge=0.5, lt=1, description="The daily decay of the weights under `volatility=ewma`.")
    periods_per_year: float | None = Field(
        None, ge=1, le=366, description="For prices that are not daily, such as 52. Daily prices use 252."
    )
    asset: list[str] = Field([], description="Fit only this asset, matched in any letter case. Repeatable.")
