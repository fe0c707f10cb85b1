"""The OpenDSS commands that turn the intact feeder into one step of a plan."""

from collections.abc import Iterator

from feeders.arrays import Bools
from feeders.case import Case
from feeders.network import topology
from feeders.opendss.circuit import LOAD_MODEL_BAND_PU
from feeders.opendss.preparation import operate
from feeders.scenario.plan import Setting


def fed_buses(case: Case, setting: Setting) -> Bools:
    """The buses that the step's closed switches join to a working source."""
    roots = [source.buses[0] for source in case.working_sources]
    return topology.connected_buses(case.network, setting.closed, roots)


def step_commands(case: Case, setting: Setting) -> list[str]:
    """To follow the circuit's own commands; only `Solve` is left to do."""
    commands = [
        *_switching(case, setting),
        *_loads(case, setting),
        *_generators(case, setting),
        *_voltage_controls(case, setting),
    ]
    # Turned off, a lone device makes the matrix singular, and OpenDSS then keeps its old voltages.
    return [each for each in commands if each.split()[1] not in case.network.lone_devices]


def _switching(case: Case, setting: Setting) -> Iterator[str]:
    for source in case.network.sources:
        if source not in case.working_sources:
            yield f"Edit {source.name} pu=0"
    for switch in case.network.switches:
        if setting.closed[switch.name] != switch.normally_closed:
            yield from operate(switch.name, close=setting.closed[switch.name])


def _loads(case: Case, setting: Setting) -> Iterator[str]:
    for load in case.network.loads:
        share = setting.shares.get(load.name, 1.0)
        if share != 1 and load.multiplier:
            scale = share / load.multiplier
            yield f"Edit {load.name} kw={load.kw * scale:.10g} kvar={load.kvar * scale:.10g}"


def _generators(case: Case, setting: Setting) -> Iterator[str]:
    fed = fed_buses(case, setting)
    band = "vminpu={} vmaxpu={}".format(*LOAD_MODEL_BAND_PU)
    if setting.outputs_kva:
        yield from _disabled(case.circuit.inverter_controls)
    for generator in case.network.generators:
        # Cut off from every source it trips, as its anti-islanding protection would have it.
        output = setting.outputs_kva.get(generator.name) if fed[generator.buses[0]] else 0j
        if output is None or (fed[generator.buses[0]] and not generator.follows_set_point):
            continue
        if generator.panel_kw is None:
            power = f"status=fixed kw={output.real:.10g}"
        else:
            power = f"%pmpp={100 * output.real / (generator.panel_kw or 1):.10g}"
        yield f"Edit {generator.name} model=1 {band} {power} kvar={output.imag:.10g}"


def _voltage_controls(case: Case, setting: Setting) -> Iterator[str]:
    fed = fed_buses(case, setting)
    network, controls, intact = case.network, case.scenario.controls, case.circuit.intact
    taps = (intact.taps if controls.taps == "fixed" else {}) | setting.taps
    stages = intact.capacitor_stages if controls.capacitors == "fixed" else {}
    stages = stages | setting.capacitor_stages
    for regulator in network.regulators:
        tap = taps.get(regulator.name)
        bus = network.branches[network.branch_index[regulator.name]].buses[0]
        if tap is not None or not fed[bus]:
            yield from _disabled(regulator.controls)
        if tap is not None:
            ratio = 1 + regulator.step_pu * tap
            yield f"Edit {regulator.name} wdg={regulator.winding} tap={ratio:.10g}"
    for capacitor in network.capacitors:
        if capacitor.name in stages:
            yield from _disabled(capacitor.controls)
            on = capacitor.stage_places[: stages[capacitor.name]]
            states = " ".join(str(int(place in on)) for place in range(capacitor.stages))
            yield f"Edit {capacitor.name} states=[{states}]"


def _disabled(controls: tuple[str, ...]) -> Iterator[str]:
    return (f"Edit {name} enabled=no" for name in controls)
