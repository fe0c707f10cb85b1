"""A result's tables, for pandas and for the CSV files."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from cosim.results.data import ResultData
from cosim.results.records import Attempt, DeviceDuty, Island, Record, SheetAction, Step, Violation
from feeders.errors import InputError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame

Row = tuple[Any, ...]


class Table(NamedTuple):
    columns: tuple[str, ...]
    rows: Callable[[ResultData], Iterable[Row]]


def _of_records(kind: type[Record], pick: Callable[[ResultData], Iterable[Record]]) -> Table:
    """One row for each record, with a count in place of each list."""

    def cell(value: Any) -> Any:
        if isinstance(value, dict):
            return sum(value.values())
        return len(value) if isinstance(value, list) else value

    return Table(
        tuple(kind.model_fields),
        lambda result: (tuple(cell(value) for _, value in each) for each in pick(result)),
    )


def _switching(result: ResultData) -> Iterator[Row]:
    for step in result.steps:
        yield from ((step.number, each.name, each.action) for each in step.switched)


_OF_AN_ITEM = (
    *("place", "note", "minutes"),
    *("v_min_pu", "v_max_pu", "max_loading_pct", "customers_out"),
)


def _sheet(result: ResultData) -> Iterator[Row]:
    for item in result.sheet.items if result.sheet else ():
        about = [getattr(item, key) for key in _OF_AN_ITEM]
        for action in item.actions:
            yield item.number, item.step, *(value for _, value in action), *about


def _against_ac(
    linear: list[float | None], ac: list[float], uncorrected: list[float | None] | None, digits: int
) -> Iterator[Row]:
    def error(predicted: float | None, measured: float) -> float | None:
        return None if predicted is None else round(predicted - measured, digits)

    for own, measured, plain in zip(linear, ac, uncorrected or [None] * len(ac), strict=True):
        yield own, measured, error(own, measured), plain, error(plain, measured)


def _voltages(result: ResultData) -> Iterator[Row]:
    layout = result.layout
    for step, at in zip(result.steps, result.profiles, strict=True):
        rows = _against_ac(at.linear_voltages_pu, at.voltages_pu, at.uncorrected_voltages_pu, 6)
        for bus, phase, row in zip(layout.node_buses, layout.node_phases, rows, strict=True):
            yield step.number, layout.buses[bus], phase, layout.bus_is_primary[bus], *row


def _loadings(result: ResultData) -> Iterator[Row]:
    for step, at in zip(result.steps, result.profiles, strict=True):
        rows = _against_ac(at.linear_loadings_pct, at.loadings_pct, at.uncorrected_loadings_pct, 3)
        for name, row in zip(result.layout.branches, rows, strict=True):
            yield step.number, name, *row


def _compared(unit: str) -> Iterator[str]:
    return (f"{e}_{unit}" for e in ("linear", "ac", "error", "uncorrected", "uncorrected_error"))


def _residuals(result: ResultData) -> Iterable[Row]:
    return zip(*(column for _, column in result.residuals), strict=True)


def _crews(result: ResultData) -> Iterator[Row]:
    for crew in result.crews:
        yield from ((crew.name, a.kind, a.site, a.start_min, a.end_min) for a in crew.timetable)


def _boundaries(result: ResultData) -> Iterator[Row]:
    for each in result.boundaries:
        powers = zip(each.planned_kw, each.ac_kw, each.ac_kvar, strict=True)
        yield from ((number, each.name, *row) for number, row in enumerate(powers, start=1))


def _energy(result: ResultData) -> Iterator[Row]:
    if line := result.timeline:
        for step, *kw in zip(result.steps, line.demand_kw, line.unserved_kw, strict=True):
            yield step.number, (step.number - 1) * line.step_min, step.served_kw, *kw


def _storage(result: ResultData) -> Iterator[Row]:
    for each in result.timeline.stores if result.timeline else ():
        for number, (kw, kwh) in enumerate(zip(each.kw, each.stored_kwh, strict=True), start=1):
            yield number, each.name, kw, kwh, round(100 * kwh / (each.capacity_kwh or 1), 3)


def _islands(result: ResultData) -> Iterator[Row]:
    for each in result.timeline.islands if result.timeline else ():
        yield tuple((each.model_dump() | {"zones": " ".join(map(str, each.zones))}).values())


TABLES = {
    "steps": _of_records(Step, lambda result: result.steps),
    "switching": Table(("step", "element", "action"), _switching),
    "sheet": Table(("item", "step", *SheetAction.model_fields, *_OF_AN_ITEM), _sheet),
    "violations": _of_records(Violation, lambda result: result.violations),
    "warnings": _of_records(Violation, lambda result: result.warnings),
    "protection": _of_records(DeviceDuty, lambda result: result.protection),
    "voltages": Table(("step", "bus", "phase", "primary", *_compared("pu")), _voltages),
    "loadings": Table(("step", "branch", *_compared("pct")), _loadings),
    "attempts": _of_records(Attempt, lambda result: result.attempts),
    "residuals": Table(("iteration", "phase", "primal", "dual"), _residuals),
    "energy": Table(("step", "start_min", "served_kw", "demand_kw", "unserved_kw"), _energy),
    "storage": Table(("step", "unit", "kw", "stored_kwh", "stored_pct"), _storage),
    "islands": Table(tuple(Island.model_fields), _islands),
    "crews": Table(("crew", "activity", "site", "start_min", "end_min"), _crews),
    "boundaries": Table(("step", "system", "planned_kw", "ac_kw", "ac_kvar"), _boundaries),
}


def frame(result: ResultData, name: str) -> "DataFrame":
    from pandas import DataFrame

    if name not in TABLES:
        raise InputError(f"a result has no such table{suggestion(name, TABLES)}", name)
    return DataFrame(list(TABLES[name].rows(result)), columns=list(TABLES[name].columns))


def as_csv(columns: Iterable[str], rows: Iterable[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula; an apostrophe keeps it text."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
