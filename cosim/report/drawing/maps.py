"""The feeder from above: at one step, with crews on it, or by zone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cosim.report.drawing import marks
from cosim.report.drawing.feeder import Feeder, StepState
from cosim.report.drawing.marks import Axis, Chart, Line, Links, Mark, Pen, Points, Shape, span
from cosim.report.drawing.placement import SIZE
from cosim.results.data import ResultData
from cosim.results.records import Position
from feeders.arrays import Bools, Floats, Ints
from feeders.errors import InputError, suggestion

COLOURINGS = ("state", "voltage", "loading", "cluster")
_VOLTAGE_COLOURS = (marks.RED, "#f0a030", "#a9bf3a", "#35ab84", "#2a85b5", "#27408b", "#c026d3")
_LOADING_COLOURS = ("#8fc1e3", "#2a85b5", "#35ab84", "#f0a030", marks.RED)
_LOADING_EDGES_PCT = (25, 50, 75, 100)
_MANY_SWITCHES = 60
_FEW_BUSES = 40  # so few that each can be named

Colouring = tuple[list[Pen], Ints]  # pens, and each branch's number among them


def colourings(result: ResultData) -> tuple[str, ...]:
    has_clusters = any(each is not None for each in result.layout.bus_clusters)
    return COLOURINGS if has_clusters else COLOURINGS[:-1]


def step_map(
    state: StepState,
    colour_by: str = "state",
    with_values: bool = False,
    most_violations: int | None = None,
) -> Chart:
    feeder, step, layout = state.feeder, state.step, state.feeder.layout
    in_faulted_zone = np.isin(np.arange(len(layout.buses)), state.profile.faulted_buses)
    is_faulted = state.is_faulted | (in_faulted_zone[feeder.starts] & in_faulted_zone[feeder.ends])
    pens, numbers = _colouring(state, colour_by)
    pens += [
        Pen("Dark" if state.is_solved else "No solution", marks.PALE),
        Pen("Faulted area", marks.RED if colour_by in ("state", "cluster") else marks.INK),
        Pen("", marks.GREY, dashed=True),
    ]
    dark, faulted, opened = range(len(pens) - 3, len(pens))
    is_lit = (state.is_carrying | (colour_by == "cluster")) & (numbers >= 0)
    numbers = np.select([state.is_open, is_faulted, is_lit], [opened, faulted, numbers], dark)
    links = _network(feeder, pens, numbers)
    is_small = len(layout.buses) <= _FEW_BUSES
    dots = Pen("", marks.INK, 4 * is_small)
    buses = Points(dots, links.x, links.y, names=feeder.bus_labels, captioned=is_small)
    if with_values:
        links = replace(links, values=state.loadings_pct.round(), reading="{} % of its rating")
        buses = replace(buses, values=state.bus_voltages_pu.round(4), reading="{} pu")
    drawn: list[Mark] = [links]
    served = f"{step.served_kw:,.0f} kW served"
    if step.unserved_kw:
        served += f", {step.unserved_kw:,.0f} kW off"
    title = f"Step {step.number}: {served if state.is_solved else 'no AC solution'}"
    if colour_by == "state":  # in the others, they would hide the colours
        drawn.append(_violations(state, most_violations))
    return _map(feeder, title, [*drawn, *_symbols(state), buses])


def _colouring(state: StepState, colour_by: str) -> Colouring:
    feeder = state.feeder
    if colour_by == "state":
        return [Pen("Live", marks.BLUE)], np.zeros(len(feeder.starts), dtype=int)
    if colour_by == "voltage":
        low, high = feeder.layout.band_pu
        one, other = state.bus_voltages_pu[feeder.starts], state.bus_voltages_pu[feeder.ends]
        highest = np.fmax(one, other)
        volts = np.where(highest > high, highest, np.fmin(one, other))
        return _graded(volts, np.linspace(low, high, 6).tolist(), _VOLTAGE_COLOURS, "pu")
    if colour_by == "loading":
        return _graded(state.loadings_pct, _LOADING_EDGES_PCT, _LOADING_COLOURS, "%")
    if colour_by == "cluster":
        return _clusters(feeder)
    hint = suggestion(str(colour_by), COLOURINGS) or f"; choose from {', '.join(COLOURINGS)}"
    raise InputError(f"a map has no such colouring{hint}", str(colour_by), "colour_by")


def _graded(values: Floats, edges: Sequence[float], colours: Sequence[str], unit: str) -> Colouring:
    labels = [f"{low:.4g}–{high:.4g}" for low, high in pairwise(edges)]
    labels = [f"Below {edges[0]:.4g}", *labels, f"Above {edges[-1]:.4g}"]
    pens = [Pen(f"{text} {unit}", colour) for text, colour in zip(labels, colours, strict=True)]
    return pens, np.digitize(values, edges) - (values == edges[-1])


def _clusters(feeder: Feeder) -> Colouring:
    clusters = feeder.layout.bus_clusters
    found = sorted({each for each in clusters if each is not None})
    if not found:
        raise InputError("this result's controller did not divide the feeder into clusters")
    rank = {cluster: index for index, cluster in enumerate(found)}
    of_bus = np.array([-1 if each is None else rank[each] for each in clusters])
    numbers = np.maximum(of_bus[feeder.starts], of_bus[feeder.ends])
    named = len(found) <= marks.MOST_DISTINCT
    labels = [f"Cluster {each}" for each in found] if named else [f"One of {len(found)} clusters"]
    labels += [""] * (marks.MOST_DISTINCT - len(labels))
    pens = [Pen(label, marks.distinct_colour(index)) for index, label in enumerate(labels)]
    return pens, np.where(numbers < 0, -1, numbers % marks.MOST_DISTINCT)


def _network(feeder: Feeder, pens: Sequence[Pen], numbers: Ints) -> Links:
    """Each pen twice: fine for the secondaries, and bold above them for the primaries."""
    width = float(np.interp(np.log10(feeder.bus_is_primary.sum() + 1), [2, 3.5], [2.4, 1.4]))
    fine = [replace(pen, label="", size=0.6) for pen in pens]
    bold = [replace(pen, size=1 if pen.dashed else round(width, 1)) for pen in pens]
    numbers = numbers + len(pens) * feeder.branch_is_primary
    x, y = feeder.placement.x, feeder.placement.y
    return Links([*fine, *bold], x, y, feeder.starts, feeder.ends, numbers, feeder.branch_labels)


def _between(
    feeder: Feeder, pen: Pen, shape: Shape, pairs: tuple[Ints, Ints], names: list[str]
) -> Points:
    x, y = (
        ((each[pairs[0]] + each[pairs[1]]) / 2).round(2)
        for each in (feeder.placement.x, feeder.placement.y)
    )
    return Points(pen, x, y, shape, names)


def _on_branches(feeder: Feeder, pen: Pen, shape: Shape, which: Bools) -> Points:
    names = [feeder.branch_labels[index] for index in np.flatnonzero(which)]
    return _between(feeder, pen, shape, (feeder.starts[which], feeder.ends[which]), names)


def _sources(feeder: Feeder) -> Points:
    buses = np.array(feeder.layout.source_buses, dtype=int)
    names = [feeder.bus_labels[bus] for bus in buses]
    return _between(feeder, Pen("Source", marks.INK, 13), "triangle", (buses, buses), names)


def _symbols(state: StepState) -> list[Mark]:
    feeder, size = state.feeder, 8 if state.feeder.is_switch.sum() <= _MANY_SWITCHES else 5
    closed = feeder.is_switch & ~state.is_open
    symbols: list[Mark] = [
        _on_branches(feeder, Pen("Closed switch", marks.INK, size - 2), "square", closed),
        _on_branches(feeder, Pen("Open switch", marks.INK, size), "open square", state.is_open),
        _sources(feeder),
    ]
    faults = _on_branches(feeder, Pen("Fault", marks.RED, 12), "cross", state.is_faulted)
    for action, label, colour in (
        ("open", "Opens", marks.ORANGE),
        ("close", "Closes", marks.GREEN),
    ):
        moved = [feeder.branch_index[s.name] for s in state.step.switched if s.action == action]
        pen = Pen(f"{label} in this step", colour, 18)
        rings = _on_branches(feeder, pen, "ring", feeder.branch_mask(moved))
        symbols.append(replace(rings, captioned=True))
    return [*symbols, replace(faults, captioned=True)]


def _violations(state: StepState, most: int | None) -> Points:
    feeder, places = state.feeder, {}
    for name in dict.fromkeys(each.element for each in state.step.violations[:most]):
        if name in feeder.bus_index:
            places[name] = (feeder.bus_index[name],) * 2
        elif name in feeder.branch_index:
            places[name] = feeder.layout.branch_buses[feeder.branch_index[name]]
    one, other = np.array(list(places.values()), dtype=int).reshape(-1, 2).T
    names = list(map(feeder.layout.spelled, places))
    pen = Pen("Violation", marks.PURPLE, 9 if len(places) <= 100 else 4)
    return _between(feeder, pen, "diamond", (one, other), names)


def _map(feeder: Feeder, title: str, drawn: Sequence[Mark]) -> Chart:
    lines = [each for each in drawn if isinstance(each, Line)]
    x = span(feeder.placement.x, *(each.x for each in lines), least=SIZE / 4)
    y = span(feeder.placement.y, *(each.y for each in lines), least=SIZE / 4)
    return Chart(title, Axis("", x), Axis("", y), drawn, feeder.placement.note, is_map=True)


def crew_routes(result: ResultData, feeder: Feeder) -> Chart:
    if not result.crews:
        raise InputError("this result has no crews")
    if feeder.placement.is_schematic or not any(crew.path for crew in result.crews):
        raise InputError("the feeder has no coordinates to draw routes on; use crew_timetable")
    plain = np.zeros(len(feeder.starts), dtype=int)
    drawn: list[Mark] = [_network(feeder, [Pen("", marks.PALE)], plain), _sources(feeder)]
    depots: dict[str, Position] = {}
    stops: dict[str, Position] = {}
    for index, crew in enumerate(result.crews):
        if crew.path:
            depots[crew.depot] = crew.path[0]
            pen = Pen(crew.name, marks.distinct_colour(index), 2.2, index >= marks.MOST_DISTINCT)
            drawn.append(Line(pen, *feeder.placement.of(crew.path)))
            sites = [each.site for each in crew.timetable if each.kind == "travel"]
            if len(sites) == len(crew.path) - 1:  # a point for each journey's end
                stops |= dict(zip(sites, crew.path[1:], strict=True))
    # The damage goes by the timetable's names where the paths allow, or else by its lines'.
    damaged = feeder.branch_mask([i for each in result.profiles for i in each.faulted_branches])
    damage = _on_branches(feeder, Pen("Damage", marks.RED, 11), "cross", damaged)
    drawn.append(replace(damage, captioned=not stops))
    for pen, places in ((Pen("Depot", marks.INK, 11), depots), (Pen("", marks.INK, 0), stops)):
        x, y = feeder.placement.of(list(places.values()))
        drawn.append(Points(pen, x, y, "square", list(places), captioned=True))
    return _map(feeder, "Crew routes", drawn)


def zone_map(feeder: Feeder, title: str, pens: Sequence[Pen], of_zone: Mapping[int, int]) -> Chart:
    """`of_zone` gives a zone's number among the pens. A switch belongs to no zone."""
    zones = np.array(feeder.layout.bus_zones)
    of_bus = np.array([of_zone.get(zone, len(pens)) for zone in zones.tolist()])
    pens = [*pens, Pen("No figure", marks.PALE), Pen("", marks.GREY, dashed=True)]
    links = _network(feeder, pens, np.where(feeder.is_switch, len(pens) - 1, of_bus[feeder.starts]))
    within = np.where(feeder.is_switch, np.nan, zones[feeder.starts])
    size = 6 if feeder.is_switch.sum() <= _MANY_SWITCHES else 3
    drawn: list[Mark] = [
        replace(links, values=within, reading="zone {}"),
        _on_branches(feeder, Pen("Switch", marks.INK, size), "square", feeder.is_switch),
        _sources(feeder),
    ]
    # A dot names each zone, and shows one that is too short to be seen.
    centres = _central_buses(feeder, zones)
    for number in np.unique(of_bus[centres]):
        buses = centres[of_bus[centres] == number]
        names = [f"Zone {zone}" for zone in zones[buses]]
        dots = _between(feeder, replace(pens[number], size=size + 5), "dot", (buses, buses), names)
        drawn.append(replace(dots, captioned=len(centres) <= _MANY_SWITCHES))
    return _map(feeder, title, drawn)


def _central_buses(feeder: Feeder, zones: Ints) -> Ints:
    """The bus nearest to the middle of each zone."""
    x, y, sizes = feeder.placement.x, feeder.placement.y, np.bincount(zones)[zones]
    dx, dy = (each - np.bincount(zones, each)[zones] / sizes for each in (x, y))
    nearest_first = np.argsort(np.hypot(dx, dy), kind="stable")
    return nearest_first[np.unique(zones[nearest_first], return_index=True)[1]]
