"""What a user can say about a file when the file itself does not say it, or says it wrongly."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, field_validator

from battery_sim.core.errors import check_choice, check_positive
from battery_sim.core.settings import Celsius, Settings, Soc, parse
from battery_sim.cyclers.headings import UNITS, plain_unit

# Each role that a column can play, with the kind of unit that it has.
ROLES = {
    "time": "time",
    "step_time": "time",
    "stamp": "",
    "current": "current",
    "voltage": "voltage",
    "counter_electrode": "voltage",
    "temperature": "temperature",
    "ambient_temperature": "temperature",
    "counter": "charge",
    "charge_counter": "charge",
    "discharge_counter": "charge",
    "power": "power",
    "state": "",
    "step": "",
    "soc": "fraction",
    "gap": "",
    "speed": "speed",
    "grade": "fraction",
}
NO_COLUMN = "none"

Positive = Annotated[float, AfterValidator(lambda value: check_positive(value, "it"))]


class Options(Settings):
    """The keywords of `read`, the reader's flags, and the keys of a manifest."""

    columns: dict[str, str | int] = {}  # noqa: RUF012 (pydantic copies defaults)
    units: dict[str, str] = {}  # noqa: RUF012
    sign: Literal["charge-positive", "discharge-positive"] | None = None
    sheet: str | int | None = None
    period: Positive | None = None
    dates: Literal["day-first", "month-first"] | None = None
    missing: Literal["refuse", "drop"] = "refuse"
    restarts: Literal["refuse", "join"] = "refuse"
    temperature: Celsius | None = None
    soc: Soc | None = None
    capacity: Positive | None = None

    @field_validator("columns")
    @classmethod
    def _known_roles(cls, columns: dict[str, str | int]) -> dict[str, str | int]:
        return {check_choice(role, "role", ROLES): name for role, name in columns.items()}

    @field_validator("units")
    @classmethod
    def _known_units(cls, units: dict[str, str]) -> dict[str, str]:
        for role, unit in units.items():
            kind = ROLES[check_choice(role, "role", [role for role in ROLES if ROLES[role]])]
            check_choice(plain_unit(unit) or unit, f"unit of {role}", UNITS[kind])
        return {role: plain_unit(unit) for role, unit in units.items()}


def given(keywords: Mapping[str, object]) -> Options:
    """Options from a caller's keywords, of which None means not given."""
    return parse(
        Options,
        {key: value for key, value in keywords.items() if value is not None},
        "Reading options",
    )
