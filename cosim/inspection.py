"""What restoration-cosim makes of a feeder, before any fault."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from controllers.model.grid import Grid
from controllers.model.uncorrected import voltage_errors_pu
from cosim.report.terminal import as_text, section, table
from cosim.results import wording
from cosim.results.records import Allowance, Record
from cosim.studies import recording
from cosim.studies.arguments import ScenarioSource, resolve_scenario
from feeders.case import Case, build_case
from feeders.errors import InputError
from feeders.opendss.text.spelling import respelled


class Zone(Record):
    number: int
    buses: int
    loads: int
    load_kw: float
    has_source: bool
    line: str | None  # a fault on it takes the zone out


class Switch(Record):
    name: str
    buses: tuple[str, str]
    zones: tuple[int, int]
    phases: int
    normally_closed: bool


class Inspection(Record):
    """The figures are from AC power flow of the intact feeder, with its own controls at work."""

    feeder: str
    counts: dict[str, int]
    zones: list[Zone]
    switches: list[Switch]
    source_kw: float
    source_kvar: float
    served_kw: float
    losses_kw: float
    v_min_pu: float
    v_max_pu: float
    max_loading_pct: float
    max_voltage_error_pu: float | None  # of the linear model; None where it cannot take the feeder
    notes: list[str]
    allowances: list[Allowance]
    spellings: dict[str, str] = {}

    def __str__(self) -> str:
        return as_text(inspection_view(self))

    def __repr__(self) -> str:
        return str(self)


def inspect(feeder: ScenarioSource, *, switches: Sequence[str] = ()) -> Inspection:
    """Read a feeder, or a scenario's feeder, and solve it intact."""
    scenario = resolve_scenario(feeder, switches=switches)
    if scenario.problem == "transmission":
        raise InputError("this is a transmission grid; inspect one of its feeders", scenario.name)
    case = build_case(scenario)
    network, state = case.network, case.circuit.intact
    source = -state.drawn_kva(network.sources).sum()
    volts = state.magnitudes_pu[state.live & network.node_is_primary]
    volts = volts if volts.size else state.magnitudes_pu[state.live]
    zone, (error_pu, notes) = (case.circuit.bus_zone + 1).tolist(), _as_planned(case)
    kinds = ("buses", "nodes", "branches", "sources", "loads", "capacitors", "regulators")
    return Inspection(
        feeder=scenario.feeder,
        counts={kind: len(getattr(network, kind)) for kind in (*kinds, "generators")},
        zones=zones_of(case),
        switches=[
            Switch(
                name=each.name,
                buses=(network.buses[each.buses[0]].name, network.buses[each.buses[1]].name),
                zones=(zone[each.buses[0]], zone[each.buses[1]]),
                phases=int(network.is_phase[list(each.terminals[0])].sum()),
                normally_closed=each.normally_closed,
            )
            for each in network.switches
        ],
        source_kw=source.real,
        source_kvar=source.imag,
        served_kw=state.drawn_kva(network.loads).real.sum(),
        losses_kw=state.drawn_kva(network.branches).real.sum(),
        v_min_pu=volts.min(),
        v_max_pu=volts.max(),
        max_loading_pct=100 * (state.heaviest_current[0] / case.rating_amps).max(initial=0),
        max_voltage_error_pu=error_pu,
        notes=[*case.circuit.notes, *notes],
        allowances=recording.allowances(case),
        spellings=case.circuit.spellings,
    )


def _as_planned(case: Case) -> tuple[float | None, list[str]]:
    """The linear model's worst voltage error, and notes on planning."""
    try:
        grid = Grid(case.circuit)
    except InputError as refusal:
        return None, [f"The linear model cannot take this feeder. {refusal}"]
    lumped = len(grid.secondaries.nodes)
    notes = [
        f"Planning lumps {wording.counted(lumped, 'secondary node')} at the transformers."
    ] * bool(lumped)
    if case.circuit.loops:
        notes.append("The linear model is radial, so its error includes that of opening the loops.")
    return float(np.abs(voltage_errors_pu(grid)).max(initial=0)), notes


def zones_of(case: Case) -> list[Zone]:
    network, zone = case.network, case.circuit.bus_zone
    count = int(zone.max()) + 1
    load_zones = zone[[load.buses[0] for load in network.loads]]
    kw = np.bincount(load_zones, [load.kw for load in network.loads], minlength=count)
    # A primary line is the likeliest fault; any other branch stands in where a zone has none.
    plain = sorted(
        (each for each in network.branches if not each.is_switch),
        key=lambda each: (
            len(network.bank(network.branch_index[each.name])) > 1,
            not (each.length and network.bus_is_primary[each.buses[0]]),
        ),
    )
    lines = {zone[each.buses[0]]: each.name for each in reversed(plain)}
    with_source = {zone[each.buses[0]] for each in network.sources}
    buses, loads = np.bincount(zone), np.bincount(load_zones, minlength=count)
    return [
        Zone(
            number=index + 1,
            buses=buses[index],
            loads=loads[index],
            load_kw=kw[index],
            has_source=index in with_source,
            line=lines.get(index),
        )
        for index in range(count)
    ]


def inspection_view(found: Inspection) -> RenderableType:
    spelled = partial(respelled, spellings=found.spellings)
    zones = [
        (
            f"{each.number}{' (source)' if each.has_source else ''}",
            *(f"{figure:,.0f}" for figure in (each.buses, each.loads, each.load_kw)),
            spelled(each.line or "-"),
        )
        for each in found.zones
    ]
    switches = [
        (
            spelled(each.name),
            "closed" if each.normally_closed else "open tie",
            str(each.phases),
            "{} - {}".format(*each.zones),
            " - ".join(spelled(f"Bus.{bus}").removeprefix("Bus.") for bus in each.buses),
        )
        for each in sorted(found.switches, key=lambda each: not each.normally_closed)
    ]
    state = [
        f"The sources give {found.source_kw:,.1f} kW and {found.source_kvar:,.1f} kvar; "
        f"loads draw {found.served_kw:,.1f} kW, and {found.losses_kw:,.1f} kW is lost.",
        f"Primary voltages run from {found.v_min_pu:.4f} to {found.v_max_pu:.4f} pu, and the "
        f"heaviest loading is {found.max_loading_pct:.0f}%.",
    ]
    if (error_pu := found.max_voltage_error_pu) is not None:
        state.append(
            f"The linear model's worst voltage error is {error_pu:.4f} pu, before any correction."
        )
    notes = [*found.notes, *wording.allowance_notes(found.allowances)]
    return Group(
        Text(found.feeder, style="bold"),
        Text(", ".join(f"{kind} {count:,}" for kind, count in found.counts.items()) + "\n"),
        table(("Zone", "Buses", "Loads", "kW", "A line in it"), zones, left=(0, 4)),
        Text(),
        table(("Switch", "Normally", "Phases", "Zones", "Buses"), switches, left=(0, 1, 3, 4))
        if switches
        else Text("No line is marked as a switch; mark some with --switch."),
        *section("The intact feeder in AC", state),
        *section("Simplifications and notes", list(map(spelled, notes)), most=None),
    )
