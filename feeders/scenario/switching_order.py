"""Reads a CSV switching order, or a whole switching sheet, as a plan."""

from pathlib import Path
from typing import Any

from feeders.errors import InputError, suggestion
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import MAX_STEPS
from feeders.scenario.schema import checked
from feeders.scenario.spreadsheet import Row, read_table

ROUTE_MARK = " > "  # between the damages of a crew's route

_ON_OR_OFF = {"open": False, "close": True, "closed": True, "off": False, "on": True}
_ALIASES = {"switch": "element", "name": "element", "device": "element", "operation": "action"}
_SHEET_COLUMNS = ("item", "value", "kvar", "voltage_pu")
# By the element's class: the plan's key, and its values for off and for on.
_KINDS: dict[str, tuple[str, tuple[Any, Any]]] = {
    "load": ("loads", (0.0, 1.0)),
    "capacitor": ("capacitors", ("off", "on")),
}
_SWITCH = ("switches", ("open", "closed"))
_BY_CREWS = ("cut", "reconnect")  # in a storm; these rows give only their turn
_ACTIONS = (*_ON_OR_OFF, "tap", "stages", "share", "set", "route", "wait", *_BY_CREWS)


def load_switching_order(path: Path) -> Plan:
    """A step that no row names changes nothing. Only a sheet orders the rows within a step."""
    aliases = _ALIASES | {each: each for each in _SHEET_COLUMNS}
    rows = read_table(path, ("step", "element", "action"), aliases=aliases)
    if not rows:
        raise InputError("the switching order has no operation", where=str(path))
    is_sheet = {"item", "value"} <= rows[0].cells.keys()
    steps: dict[int, dict[str, Any]] = {}
    named: set[tuple[int, str]] = set()
    for row in _by_item(rows) if is_sheet else rows:
        number, action = _whole(row, "step"), row.text("action").lower()
        if not 1 <= number <= MAX_STEPS:
            raise row.error("step", f"{number} is not a whole number from 1 to {MAX_STEPS}")
        if action not in _ACTIONS:
            cause = f"{row.text('action')} is not open, close, on or off, nor an action of a sheet"
            raise row.error("action", cause + suggestion(action, _ACTIONS))
        if is_sheet and number < max(steps, default=0):
            raise row.error("item", f"it is of step {number}, but follows one of step {max(steps)}")
        step = steps.setdefault(number, {})
        if action == "wait":
            step |= {"minutes": row.number("value")} if row.cells.get("value") else {}
            continue
        element = row.text("element")
        if (number, element.lower()) in named:
            raise row.error("element", f"{element} stands twice in step {number}")
        named.add((number, element.lower()))
        if action not in _BY_CREWS:
            key, value = _entry(row, element, action)
            step.setdefault(key, {})[element] = value
        if is_sheet and action != "route":
            step.setdefault("order", []).append(element)
    empty: dict[str, Any] = {"order": []} if is_sheet else {}
    whole = [empty | steps.get(n + 1, {}) for n in range(max(steps))]
    return checked(Plan, {"steps": whole}, str(path))


def _by_item(rows: list[Row]) -> list[Row]:
    """A row that was put in by hand, with no number, stays behind the one above it."""
    items = [0.0]
    for row in rows:
        items.append(row.number("item", items[-1]))
    return [row for _, row in sorted(zip(items[1:], rows, strict=True), key=lambda each: each[0])]


def _entry(row: Row, element: str, action: str) -> tuple[str, Any]:
    """The key of the plan's step, and the element's value there."""
    match action:
        case "tap":
            return "taps", _whole(row, "value")
        case "stages":
            return "capacitors", _whole(row, "value")
        case "share":
            if not 0 <= (share := row.number("value")) <= 1:
                raise row.error("value", f"a share lies between 0 and 1, and {share:g} does not")
            return "loads", share
        case "set":
            held = {"voltage_pu": row.number("voltage_pu")} if row.cells.get("voltage_pu") else {}
            return "generators", {"kw": row.number("value"), "kvar": row.number("kvar", 0.0)} | held
        case "route":
            return "crews", list(filter(None, row.cells.get("value", "").split(ROUTE_MARK)))
    kind = element.partition(".")[0].lower() if "." in element else ""
    key, values = _KINDS.get(kind, _SWITCH)
    return key, values[_ON_OR_OFF[action]]


def _whole(row: Row, column: str) -> int:
    if (number := row.number(column)) != int(number):
        raise row.error(column, f"{number:g} is not a whole number")
    return int(number)
