"""The charts of a result that runs through time. Each raises InputError for any other."""

import numpy as np

from cosim.report.drawing import marks
from cosim.report.drawing.marks import Axis, Boxes, Chart, Line, Mark, Pen, Points
from cosim.results.data import ResultData
from cosim.results.records import Timeline
from feeders.errors import InputError


def _hours(result: ResultData, line: Timeline) -> Axis:
    return Axis("Hours since the first step", (0, len(result.steps) * line.step_min / 60))


def state_of_charge(result: ResultData) -> Chart:
    if not (line := result.timeline) or not line.stores:
        raise InputError("this result has no storage, and no generator with a fuel limit")
    x, drawn = _hours(result, line), list[Mark]()
    at = np.linspace(*x.limits, len(result.steps) + 1).round(4)
    for index, store in enumerate(line.stores):
        colour, name = marks.distinct_colour(index), result.layout.spelled(store.name)
        per_kwh = 100 / (store.capacity_kwh or 1)
        kwh = np.array([store.initial_kwh, *store.stored_kwh])
        label = f"{name}{'' if store.name.startswith('Storage.') else ', fuel'}"
        label *= len(line.stores) <= marks.MOST_DISTINCT
        pct, names = (per_kwh * kwh).round(2), [f"{name}: {each:,.0f} kWh" for each in kwh]
        drawn += [
            Line(Pen(label, colour, 2), at, pct),
            Points(Pen("", colour, 4), at, pct, names=names),
        ]
        if store.reserve_kwh:
            reserve = [per_kwh * store.reserve_kwh] * 2
            drawn.append(Line(Pen("", colour, 1, dashed=True), x.limits, reserve))
    lowest = min(min(e.stored_kwh) / (e.capacity_kwh or 1) for e in line.stores)
    highest = max(max(e.stored_kwh) / (e.capacity_kwh or 1) for e in line.stores)
    y = Axis("Of the capacity (%)", marks.span([0, 100, 100 * lowest, 100 * highest]))
    return Chart("State of charge, from AC", x, y, drawn, "A dashed line is a reserve.")


def islands(result: ResultData) -> Chart:
    if not (line := result.timeline) or not line.islands:
        raise InputError("this result has no island")
    zones = sorted({zone for each in line.islands for zone in each.zones})
    row, hours, drawn = {zone: n for n, zone in enumerate(zones)}, line.step_min / 60, list[Mark]()
    for index, source in enumerate(dict.fromkeys(each.source for each in line.islands)):
        cells = [(e, zone) for e in line.islands if e.source == source for zone in e.zones]
        right, rows = np.array([(e.step * hours, row[zone]) for e, zone in cells]).T
        names = [
            f"Step {e.step}, zone {zone}: its island serves {e.served_kw:,.0f} kW"
            for e, zone in cells
        ]
        pen = Pen(result.layout.spelled(source), marks.distinct_colour(index))
        drawn.append(Boxes(pen, right - hours, right, rows - 0.4, rows + 0.4, names))
    every = len(zones) // 20 + 1
    labels = [f"Zone {zone}" * (n % every == 0) for n, zone in enumerate(zones)]
    y = Axis("", (len(zones) - 0.5, -0.5), names=labels)
    return Chart("Islands, by the unit that forms each", _hours(result, line), y, drawn)
