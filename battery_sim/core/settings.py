"""The base of every recipe and stored description: strict fields, errors that name the field."""

import difflib
from collections.abc import Mapping
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError

from battery_sim.core.errors import InputError, check_soc, check_temperature

Celsius = Annotated[float, AfterValidator(check_temperature)]
Soc = Annotated[float, AfterValidator(check_soc)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Model = TypeVar("Model", bound=Settings)


def parse(model: type[Model], content: Mapping[str, object], source: object) -> Model:
    """Validate `content`; `source` names where it came from, for the error."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        raise explain(error, source) from None


def explain(error: ValidationError, source: object) -> InputError:
    """One message for a failed validation. A misspelt key comes first: it causes the others."""
    problems = error.errors()
    rank = {"extra_forbidden": 0, "value_error": 1}
    problem = min(problems, key=lambda p: (rank.get(p["type"], 2), -len(p["loc"])))
    # Pydantic puts the names of a union's members into the location; users never typed those.
    parts = [
        str(part)
        for part in problem["loc"]
        if isinstance(part, int) or not ("[" in part or part in ("str", "int", "float"))
    ]
    field = ".".join(parts)[:200]
    if problem["type"] == "extra_forbidden":
        keys = {key for kind in _kinds(Settings) for key in kind.model_fields}
        close = difflib.get_close_matches(parts[-1], sorted(keys - {parts[-1]}), 1) if parts else []
        fix = f"Did you mean {close[0]!r}?" if close else "Remove it."
        return InputError(f"{source}: unknown key {field!r}. {fix}")
    if problem["type"] == "missing":
        return InputError(f"{source}: {field!r} is missing. Add it.")
    where = f"{source}, {field}" if field else source
    if problem["type"] == "value_error":
        return InputError(f"{where}: {problem['ctx']['error']}")
    return InputError(f"{where}: got {str(problem['input'])[:60]}. {problem['msg']}.")


def _kinds(base: type[Settings]) -> list[type[Settings]]:
    return [kind for child in base.__subclasses__() for kind in (child, *_kinds(child))]
