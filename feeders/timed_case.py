"""Lays a scenario that runs through time onto its feeder."""

import math
from dataclasses import replace

import numpy as np

from feeders.additions import with_additions
from feeders.arrays import Bools, Floats
from feeders.case import (
    Case,
    LoadFinder,
    case_on,
    feeder_script,
    find_fault,
    lines_to_cut,
    with_faults,
)
from feeders.errors import InputError, listed, suggestion
from feeders.network.elements import Generator, Load
from feeders.network.names import Names
from feeders.opendss.circuit import Circuit
from feeders.opendss.reading.loading import load_circuit
from feeders.opendss.reading.shapes import Shape, followed_shapes, read_shapes, shape_names
from feeders.scenario.scenario import MAX_STEPS, Scenario
from feeders.scenario.sections.time import ColdCurve, ColdLoadSection, Time
from feeders.timeline import ColdLoad, Timeline
from feeders.units import Units, former, require_once


def timed_case(scenario: Scenario) -> Case:
    time = scenario.time or Time()
    circuit, units = read_with_units(scenario)
    forming = []
    if scenario.islands:
        limits, field = scenario.limits, "islands.forming"
        voltage_pu = scenario.islands.voltage_pu or (limits.v_min_pu + limits.v_max_pu) / 2
        noun = "generator or storage unit"
        forming = [units.find(name, field, noun=noun) for name in scenario.islands.forming]
        require_once(forming, field)
        for name in forming:
            units.let_form(name, voltage_pu, field)
    if forming or scenario.storage or scenario.generators:
        circuit = load_circuit(units.script, scenario.switches, scenario.loads.power_factor)

    case = case_on(scenario, circuit)
    case = replace(case, formers=tuple(former(name, case.network) for name in forming))
    if stiff := next((e.generator for e in case.formers if e.generator.max_kvar <= 0), None):
        cause = "it can give no kvar, so it cannot form an island; set its kvar in the scenario"
        raise InputError(cause, stiff.name, "islands.forming")
    case, repair_min = _with_outage(case, time)
    network, standby = case.network, {*units.added, *forming}
    factors = _factors(case.circuit, time)
    timeline = Timeline(
        time.step_min,
        factors[:, : len(network.loads)],
        np.minimum(factors[:, len(network.loads) :], 1),
        cold_load(case, time.step_min, _had_supply(case)),
        repair_min,
        np.array([e.name in standby or bool(e.store) for e in network.generators], dtype=bool),
    )
    return replace(case, timeline=timeline)


def read_with_units(scenario: Scenario) -> tuple[Circuit, Units]:
    """The feeder with its own storage in use; and the script that has the scenario's units too."""
    script = with_additions(feeder_script(scenario.feeder, scenario.folder), scenario)
    tables = scenario.time, scenario.islands, scenario.storage, scenario.generators
    script = replace(script, counts_energy=any(tables) and not scenario.sequence)
    circuit = load_circuit(script, scenario.switches, scenario.loads.power_factor)
    units = Units(script, circuit.network)
    require_once([units.storage(each, "storage") for each in scenario.storage], "storage")
    require_once([units.generator(e, "generators") for e in scenario.generators], "generators")
    return circuit, units


def cold_load(case: Case, step_min: float, was_on: Bools) -> ColdLoad:
    given, network = case.scenario.cold_load or ColdLoadSection(factor=1), case.network
    usual = ColdCurve(factor=given.factor, plateau_min=given.plateau_min, decay_min=given.decay_min)
    minutes, finder = step_min * np.arange(MAX_STEPS), LoadFinder(network)
    surplus = np.tile(_surplus(usual, minutes)[:, None], len(network.loads))
    for name, own in given.loads.items():
        curve = usual.model_copy(update=own.model_dump(exclude_unset=True))
        surplus[:, finder.find(name, "cold_load.loads")] = _surplus(curve, minutes)[:, None]
    is_blackout = case.scenario.supply.kw is not None if given.blackout is None else given.blackout
    return ColdLoad(surplus, was_on & (not is_blackout))


def _surplus(curve: ColdCurve, minutes: Floats) -> Floats:
    past_min = minutes - curve.plateau_min + 1e-9
    fading = np.exp(-np.maximum(past_min, 0) / curve.decay_min) if curve.decay_min else past_min < 0
    return np.asarray(((curve.factor or 1) - 1) * fading).round(9)


def _had_supply(case: Case) -> Bools:
    return case.fed_after_isolation[[each.buses[0] for each in case.network.loads]]


def _with_outage(case: Case, time: Time) -> tuple[Case, dict[str, float]]:
    """While the grid is off, the zone of each of its sources is out, as if it had a fault."""
    network, zone = case.network, case.circuit.bus_zone
    repair_min = {find_fault(network, name): math.inf for name in case.scenario.faults}
    for written, minutes in time.repair_min.items():
        if (name := find_fault(network, written, "time.repair_min")) not in repair_min:
            raise InputError("it is not among the faults", written, "time.repair_min")
        repair_min[name] = minutes
    if time.grid_back_min is None:
        return case, repair_min
    buses = [each.buses[0] for each in case.grid_sources]
    for name in (f"Bus.{network.buses[bus].name}" for bus in buses):
        repair_min[name] = max(repair_min.get(name, 0), time.grid_back_min)
    used = zone[[each.buses[0] for each in (*network.loads, *network.generators)]]
    circuit = case.circuit
    if lines := lines_to_cut(network, [], [bus for bus in buses if zone[bus] in used]):
        note = f"No switch parts the feeder from the grid, so these lines do: {listed(lines)}."
        circuit = replace(circuit.with_switches(lines), notes=(*circuit.notes, note))
    return with_faults(replace(case, circuit=circuit), list(repair_min)), repair_min


def _factors(circuit: Circuit, time: Time) -> Floats:
    """Steps × the loads and then the generators. Storage follows no shape."""
    devices: list[Load | Generator] = [*circuit.network.loads, *circuit.network.generators]
    shaped = [each.name for each in devices if not each.name.startswith("Storage.")]
    chosen: dict[str, str | tuple[float, ...]] = {}
    if time.start_hour is not None:
        chosen |= followed_shapes(circuit.commands, shaped, yearly=time.start_hour >= 24)
    names, known = Names(shaped, "load or generator"), shape_names(circuit.commands)
    for pattern, given in sorted(time.shapes.items(), key=lambda each: bool(names.get(each[0]))):
        key = given.lower().removeprefix("loadshape.") if isinstance(given, str) else tuple(given)
        if isinstance(key, str) and key not in known:
            cause = f"the feeder has no such LoadShape{suggestion(key, known)}"
            raise InputError(cause, str(given), "time.shapes")
        chosen |= dict.fromkeys(names.matching(pattern, "time.shapes"), key)
    if time.start_hour is not None and not chosen:
        cause = "no load or generator has a daily or yearly shape; give one under time.shapes"
        raise InputError(cause, field="time.start_hour")

    keys = set(chosen.values())
    own = sorted(key for key in keys if isinstance(key, str))
    read = read_shapes(circuit.commands, own) if own else {}
    shapes = {key: read[key] if isinstance(key, str) else Shape(np.array(key)) for key in keys}
    if empty := next((name for name in own if not read[name].values.size), None):
        raise InputError("it has no values", f"LoadShape.{empty}", "time")
    span = time.start_hour or 0, time.step_min / 60, MAX_STEPS
    means = {key: shape.means(*span) for key, shape in shapes.items()}
    factors = np.ones((MAX_STEPS, len(devices)))
    for place, device in enumerate(devices):
        if device.name in chosen:
            key = chosen[device.name]
            factors[:, place] = means[key] / (_file_kw(device) if shapes[key].is_actual else 1)
    return factors


def _file_kw(device: Load | Generator) -> float:
    """What a shape in kW is measured against. OpenDSS takes a PV system's as factors."""
    if isinstance(device, Load):
        return (device.multiplier and device.kw / device.multiplier) or 1
    return (device.panel_kw is None and device.max_kw) or 1
