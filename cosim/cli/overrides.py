"""`--set key=value`: changes one key of a scenario from the command line."""

import re
import tomllib
from collections.abc import Sequence
from typing import Any

from controllers.registry import CONTROLLERS
from cosim.studies.arguments import as_data, posed_for, resolve_scenario
from feeders.errors import InputError
from feeders.scenario.scenario import Scenario
from feeders.scenario.schema import checked

_ASSIGNMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", re.DOTALL)
_WHERE = "--set"


def overridden(
    source: str, assignments: Sequence[str] | None, controller: str | None = None
) -> str | Scenario:
    if not assignments:
        return source
    scenario, changes = resolve_scenario(source), list(map(_parsed, assignments))
    controller = controller or str(dict(changes).get(("controller",)))
    if controller in CONTROLLERS:
        scenario = posed_for(scenario, source, list(CONTROLLERS[controller].classes))
    data = as_data(scenario)
    for path, value in changes:
        _put(data, path, value)
    return checked(Scenario, data, _WHERE)


def _parsed(assignment: str) -> tuple[tuple[str, ...], Any]:
    if not (match := _ASSIGNMENT.fullmatch(assignment)):
        cause = f"write key=value, as limits.v_min_pu=0.92, not {assignment}"
        raise InputError(cause, where=_WHERE)
    key, text = (each.strip() for each in match.groups())
    path = []
    table: Any = _toml(f"{key} = 0")
    while isinstance(table, dict) and len(table) == 1:
        ((part, table),) = table.items()
        path.append(part)
    if table != 0:
        cause = 'this is not a key; quote a name with a dot or a *, as loads.priority."Bus.48"'
        raise InputError(cause, field=key, where=_WHERE)
    if (table := _toml(f"value = {text}")) and len(table) == 1:
        return tuple(path), table["value"]
    if not text or text[0] in "[{\"'":
        cause = f'{text or "nothing"} is not a TOML value, such as 0.92, true or ["Line.L73"]'
        raise InputError(cause, field=key, where=_WHERE)
    return tuple(path), text  # a word, whose quotes the shell has taken


def _toml(text: str) -> dict[str, Any] | None:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        return None


def _put(data: dict[str, Any], path: tuple[str, ...], value: Any) -> None:
    """An entry of a list goes by its number, from 1."""
    table: Any = data
    for depth, part in enumerate(path):
        key: str | int = part
        above = ".".join(path[:depth])
        if isinstance(table, list):
            if not part.isdecimal() or not 1 <= int(part) <= len(table):
                cause = f"name one of its {len(table)} entries by its number from 1, not {part}"
                raise InputError(cause, field=above, where=_WHERE)
            key = int(part) - 1
        elif not isinstance(table, dict):
            raise InputError(f"it is a value, and has no key {part}", field=above, where=_WHERE)
        if depth == len(path) - 1:
            table[key] = value
        elif isinstance(table, dict) and table.get(key) is None:
            table[key] = {}
        table = table[key]
