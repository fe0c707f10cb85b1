"""Makes a circuit of a script: compiles it, reads it, and tries its generators."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from feeders.errors import EngineCrash, EngineError, EngineKilled, InputError, listed
from feeders.network import topology
from feeders.network.elements import Generator, Load
from feeders.network.names import Names
from feeders.network.network import Network
from feeders.network.state import LIVE_ABOVE_PU, AcState
from feeders.opendss.circuit import Circuit
from feeders.opendss.classes import INVERTER_CONTROLS, of_class
from feeders.opendss.commands import LOAD_MODEL_BAND_PU, disable, edit, set_output
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.measuring import measure
from feeders.opendss.reading import diagnosis
from feeders.opendss.reading.compiling import crashed, file_of
from feeders.opendss.reading.network.reader import read_network
from feeders.opendss.reading.preparation import Prepared, prepare
from feeders.opendss.script import Script
from feeders.opendss.solving import TOLERANCES, solve_from

_TRIAL_SHARE = 0.1  # of a generator that gives less than this in the intact feeder
_is_reusing = ContextVar("is_reusing", default=False)
_last_read: dict[object, Circuit] = {}


@contextmanager
def reusing_circuits() -> Iterator[None]:
    """For the many cases of one feeder: a script that was the last one read is not read again."""
    token = _is_reusing.set(True)
    try:
        yield
    finally:
        _is_reusing.reset(token)


def load_circuit(
    script: Script,
    switches: Sequence[str] = (),
    power_factor: float | None = None,
) -> Circuit:
    """Compile and read a feeder. `switches` names further lines that can be opened."""
    if not _is_reusing.get() or script.data_files:
        return _guarded(script, switches, power_factor)
    places = tuple(script.coordinates.items())
    key = (
        *script.commands,
        places,
        script.additions,
        script.counts_energy,
        tuple(switches),
        power_factor,
    )
    if (circuit := _last_read.get(key)) is None:
        _last_read.clear()
        circuit = _last_read[key] = _guarded(script, switches, power_factor)
    return circuit


def _guarded(script: Script, switches: Sequence[str], power_factor: float | None) -> Circuit:
    with closing(DssExtensions()) as engine, _without_garbage_collection():
        try:
            return _load(engine, script, switches, power_factor)
        except EngineKilled:
            raise
        except EngineCrash as crash:
            raise crashed(engine, script, crash) from None
        except EngineError as error:
            raise InputError(f"OpenDSS says: {error}", where=file_of(script.origins)) from None


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Reading makes many objects and no garbage, and would spend a third of its time looking."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _load(
    engine: DssExtensions, script: Script, switches: Sequence[str], power_factor: float | None
) -> Circuit:
    prepared = prepare(engine, script, power_factor)
    commands, solution, where = prepared.commands, prepared.solution, file_of(script.origins)
    engine.start_from(commands)
    elements = engine.elements()
    extra = _extra_switches(of_class(elements, "Line"), switches, prepared)
    network = read_network(engine, prepared, script.coordinates, extra, script.counts_energy)
    if solution.failure:
        cause = diagnosis.cause(engine, commands, solution.failure)
        raise InputError(f"the intact feeder does not solve: {cause}", where=where)
    engine.start_from(commands)
    intact = measure(engine, network, solution)
    if not intact.live.any():
        cause = "the intact feeder has no voltage anywhere: its source is off, open or at 0 pu"
        raise InputError(cause, "Vsource.source", where=where)
    frozen = _frozen_taps(engine, network)

    # Outside its band a load turns into an impedance, which would hide a plan's overload.
    loads = _with_wide_bands(intact)
    commands += [
        edit(new.name, f"vminpu={new.model_band_pu[0]:g} vmaxpu={new.model_band_pu[1]:g}")
        for new, old in zip(loads, network.loads, strict=True)
        if new is not old
    ]
    inverter_controls = tuple(of_class(elements, *INVERTER_CONTROLS))
    generators = tuple(
        replace(each, max_kw=script.added_pv_kw.get(each.name, _available_kw(each, intact)))
        for each in network.generators
    )
    generators = _tried(engine, commands, generators, inverter_controls, intact)
    network = network.with_devices(loads, generators)
    roots = topology.source_nodes(network)
    circuit = Circuit(
        tuple(commands),
        network,
        topology.reach(network, roots, closed=None),
        replace(intact, network=network),
        inverter_controls,
        (),
        tuple(prepared.origins),
        tuple(of_class(elements, "RegControl")),
        frozenset(prepared.locked_lines),
        tuple(e for e in prepared.protectors if e.element in network.conductor_spans),
    )
    forest, notes = circuit.forest, (*prepared.notes, *_notes(circuit, prepared, frozen))
    if circuit.unplanned_nodes.any():
        forest = topology.reach(network, roots, None, circuit.unplanned_nodes)
    final = replace(circuit, forest=forest, notes=notes)
    final._topologies.update(circuit._topologies)
    return final


def _extra_switches(lines: list[str], patterns: Sequence[str], prepared: Prepared) -> set[str]:
    """Only its own name makes a tie of a line whose fuse is blown."""
    names = Names(lines if patterns else (), "line")
    return {
        name
        for pattern in patterns
        for name in names.matching(pattern, "switches")
        if name not in prepared.blown_lines or names.get(pattern)
    }


def _available_kw(generator: Generator, intact: AcState) -> float:
    """A PV system's curves and cut-in are OpenDSS's to apply, so its intact output counts."""
    if generator.panel_kw is None or min(intact.leg_voltages_pu(generator)) < 0.9:
        return generator.max_kw
    return float(min(generator.max_kw, max(0.0, -intact.drawn_kva([generator])[0].real)))


def _tried(
    engine: DssExtensions,
    commands: list[str],
    generators: tuple[Generator, ...],
    controls: tuple[str, ...],
    intact: AcState,
) -> tuple[Generator, ...]:
    """Gives each live generator a set point in the intact feeder, and marks those that miss it."""
    network, (low, high) = intact.network, LOAD_MODEL_BAND_PU
    failing = {
        each.name
        for each in generators
        for legs in [intact.leg_voltages_pu(each)]
        if max(legs) > LIVE_ABOVE_PU and not low < min(legs) <= max(legs) < high
    }
    # Storage that is dead now cannot be tried, so its bus's base must fit its rating.
    failing |= {
        each.name
        for each in generators
        for ends in [network.is_phase[list(each.legs[0])]]
        if each.is_storage
        and not low
        < network.buses[each.buses[0]].base_kv * 3 ** (ends.all() / 2) / each.leg_kv
        < high
    }
    asked = {
        each: min(max(-drawn.real, _TRIAL_SHARE * each.max_kw), each.max_kw)
        for each, drawn in zip(generators, intact.drawn_kva(generators).tolist(), strict=True)
        if each.follows_set_point and min(intact.leg_voltages_pu(each)) > low
    }
    if asked:
        changes = [set_output(each, kw, network.power_scale) for each, kw in asked.items()]
        changes += [*disable(controls), "Set controlmode=off"]
        state = measure(engine, network, solve_from(engine, commands, changes, TOLERANCES[-1]))
        failing.update(
            each.name
            for (each, kw), drawn in zip(asked.items(), state.drawn_kva(list(asked)), strict=True)
            if not state.failure and abs(drawn + kw) > 0.01 * kw + 1e-4 * each.kva
        )
    return tuple(
        replace(e, follows_set_point=False) if e.name in failing else e for e in generators
    )


def _with_wide_bands(intact: AcState) -> tuple[Load, ...]:
    """Widened only where that leaves the intact feeder as it is."""
    legs, (low, high) = intact.load_legs_pu, intact.network.load_table.model_band_pu.T
    lowest = np.where(legs > LIVE_ABOVE_PU, legs, np.inf).min(axis=1)
    low = np.where(lowest >= low, np.minimum(low, LOAD_MODEL_BAND_PU[0]), low)
    high = np.where(legs.max(axis=1) <= high, np.maximum(high, LOAD_MODEL_BAND_PU[1]), high)
    bands = zip(low.tolist(), high.tolist(), strict=True)
    return tuple(
        load if band == load.model_band_pu else replace(load, model_band_pu=band)
        for load, band in zip(intact.network.loads, bands, strict=True)
    )


def _frozen_taps(engine: DssExtensions, network: Network) -> list[str]:
    is_off = engine.option("controlmode") == "off"
    return [
        each.name
        for each in network.regulators
        if is_off or all(most == "0" for (most,) in engine.ask(each.controls, "maxtapchange"))
    ]


def _notes(circuit: Circuit, prepared: Prepared, frozen: list[str]) -> list[str]:
    network, intact = circuit.network, circuit.intact
    switches = {each.name for each in network.switches}
    dead = np.flatnonzero(intact.load_legs_pu.min(axis=1) < LIVE_ABOVE_PU).tolist()
    out = network.out_of_service.keys()
    findings = {
        "Dead in the intact feeder, because no closed path joins them to a source": [
            network.loads[index].name for index in dead
        ],
        "A blown fuse is no tie, so these stay open, unless --switch names one": sorted(
            out & prepared.blown_lines
        ),
        "Lines whose fuse is blown, and which a plan re-fuses if it closes them": sorted(
            switches & prepared.blown_lines
        ),
        "Open, and left out of service": sorted(out - prepared.blown_lines),
        "Some phases are open, and stay so": [
            e.name for e in network.branches if e.open_conductors
        ],
        "These complete a loop or join two sources in the intact feeder, which is allowed": (
            circuit.loops
        ),
        "Switches on a secondary stay closed, unless marked with --switch": sorted(
            prepared.marked_switches - switches - out
        ),
        "Loads that follow the voltage are planned at rated power, then as the replay measures": [
            load.name for load in network.loads if any(power for _, power in load.kw_terms)
        ],
        "Generators that cannot give a set point are left as they are": [
            each.name for each in network.generators if not each.follows_set_point
        ],
        "The file fixes these taps, with maxtapchange=0 or controlmode=off; a plan may still move "
        'them, unless controls.taps is "fixed"': frozen,
        "Regulators in parallel move together": [
            network.regulators[follower].name for follower, _ in network.paralleled
        ],
        "Neutral nodes count as grounded in planning": [
            network.nodes[node] for node in np.flatnonzero(~network.is_phase[:-1])
        ],
        "Nodes above 3 that carry a phase": [
            network.nodes[node] for node in sorted(network.misnumbered) if network.is_phase[node]
        ],
    }
    notes = [f"{finding}: {listed(names)}." for finding, names in findings.items() if names]
    if network.power_scale != 1:
        notes.append(
            "This is a positive-sequence circuit. Every power is for all three phases, and so "
            "three times what the file gives for one."
        )
    if intact.tolerance > TOLERANCES[0]:
        notes.append(
            f"The intact feeder does not converge to {TOLERANCES[0]:g}, so the tolerance is "
            f"{intact.tolerance:g}."
        )
    return notes
