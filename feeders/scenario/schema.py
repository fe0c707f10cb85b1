"""Turns a schema's complaint into one sentence."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from feeders.errors import InputError, suggestion

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
# These are written into OpenDSS commands, so they hold no space, quote or line break.
DssName = Annotated[str, Field(pattern=r"^[\w\-:()+#/]+$")]
BusName = Annotated[str, Field(pattern=r"^[\w\-:()+#/]+(\.[0-9])*$")]


class Schema(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


_Checked = TypeVar("_Checked", bound=BaseModel)


def checked(schema: type[_Checked], data: Any, where: str = "") -> _Checked:
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        # A misspelt key also makes its right spelling go missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    path = first["loc"]
    field = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path)
    if first["type"] == "extra_forbidden":
        cause = f"this key is unknown{suggestion(str(path[-1]), _keys(schema) - {path[-1]})}"
    elif first["type"] == "missing":
        cause = "this key is required"
    elif first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    elif path == ("format",):
        cause = f"format {first['input']!r} is not one that this release knows"
    else:
        wanted = first["msg"].replace("Input should", "the value should")
        cause = f"{wanted[0].lower()}{wanted[1:]}, not {repr(first['input'])[:60]}"
    raise InputError(cause, field=field.lstrip("."), where=where)


def _keys(schema: type[BaseModel]) -> set[str]:
    document = schema.model_json_schema()
    tables = [document, *document.get("$defs", {}).values()]
    return {key for table in tables for key in table.get("properties", {})}
