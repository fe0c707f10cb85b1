"""Reads a plain CSV switching order as a plan."""

from pathlib import Path
from typing import Any

from feeders.errors import InputError, suggestion
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import MAX_STEPS
from feeders.scenario.schema import checked
from feeders.scenario.spreadsheet import read_table

_ACTIONS = {"open": False, "close": True, "closed": True, "off": False, "on": True}
_ALIASES = {"switch": "element", "name": "element", "device": "element", "operation": "action"}
# By the element's class: the plan's key, and its values for off and for on.
_KINDS: dict[str, tuple[str, tuple[Any, Any]]] = {
    "load": ("loads", (0.0, 1.0)),
    "capacitor": ("capacitors", ("off", "on")),
}
_SWITCH = ("switches", ("open", "closed"))


def load_switching_order(path: Path) -> Plan:
    """A step that no row names changes nothing."""
    steps: dict[int, dict[str, dict[str, Any]]] = {}
    for row in read_table(path, ("step", "element", "action"), aliases=_ALIASES):
        number, element, action = row.number("step"), row.text("element"), row.text("action")
        if number != int(number) or not 1 <= number <= MAX_STEPS:
            raise row.error("step", f"{number:g} is not a whole number from 1 to {MAX_STEPS}")
        if action.lower() not in _ACTIONS:
            hint = suggestion(action, _ACTIONS)
            raise row.error("action", f"{action} is not open, close, on or off{hint}")
        key, values = _KINDS.get(
            (element.partition(".")[0] if "." in element else "").lower(), _SWITCH
        )
        table = steps.setdefault(int(number), {}).setdefault(key, {})
        if element.lower() in map(str.lower, table):
            raise row.error("element", f"{element} stands twice in step {number:g}")
        table[element] = values[_ACTIONS[action.lower()]]
    if not steps:
        raise InputError("the switching order has no operation", where=str(path))
    return checked(Plan, {"steps": [steps.get(n + 1, {}) for n in range(max(steps))]}, str(path))
