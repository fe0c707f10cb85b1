"""The OpenDSS commands that turn the intact feeder into one step of a plan."""

from collections.abc import Iterator

from feeders.arrays import Bools
from feeders.case import Case
from feeders.opendss.commands import disable, edit, operate, set_output, set_stages
from feeders.scenario.plan import Setting


def fed_buses(case: Case, setting: Setting) -> Bools:
    """The buses that the step's closed switches join to a working source."""
    roots = [source.buses[0] for source in case.working_sources]
    return case.circuit.connected_buses(roots, setting.closed)


def step_commands(case: Case, setting: Setting) -> list[str]:
    """To follow the circuit's own commands; only solving is left to do.

    A lone device is left alone: turned off, it would make the matrix singular.
    """
    fed = fed_buses(case, setting)
    return [
        *_switching(case, setting),
        *_loads(case, setting),
        *_generators(case, setting, fed),
        *_taps(case, setting, fed),
        *_capacitors(case, setting),
    ]


def dead_section_grounds(case: Case, setting: Setting) -> list[str]:
    """A dead section of bare conductor floats, and can make OpenDSS's matrix singular."""
    network, fed = case.network, fed_buses(case, setting)
    opened = (each for each in network.switches if not setting.closed[each.name])
    nodes = sorted({n for each in opened for end in each.terminals for n in end if n >= 0})
    return [
        f'New Reactor.dead_section_{node} phases=1 bus1="{network.nodes[node]}" R=1 X=0'
        for node in nodes
        if not fed[network.node_bus[node]]
    ]


def _switching(case: Case, setting: Setting) -> Iterator[str]:
    for source in case.network.sources:
        if source not in case.working_sources:
            yield edit(source.name, "pu=0")
    for switch in case.network.switches:
        closed = setting.closed[switch.name]
        # A tie may be open at one end only, which does not clear a fault on it.
        if closed != switch.normally_closed or (not closed and switch in case.faults):
            yield from operate(switch.name, close=closed)


def _loads(case: Case, setting: Setting) -> Iterator[str]:
    for load in case.network.loads:
        share = setting.shares.get(load.name, 1.0)
        if share != 1 and load.multiplier and load.name not in case.network.lone_devices:
            scale = share / load.multiplier
            yield edit(load.name, f"kw={load.kw * scale:.10g} kvar={load.kvar * scale:.10g}")


def _generators(case: Case, setting: Setting, fed: Bools) -> Iterator[str]:
    """Cut off from every source a unit trips, as its anti-islanding protection would have it."""
    network, forming = case.network, case.forming(setting.closed)
    if setting.outputs_kva:
        yield from disable(case.circuit.inverter_controls)
    for unit in network.generators:
        output = setting.outputs_kva.get(unit.name) if unit.follows_set_point else None
        output = output if fed[unit.buses[0]] and unit.name not in forming else 0j
        if output is not None and unit.name not in network.lone_devices:
            yield set_output(unit, output, network.power_scale)
    shunts = (each for each in network.unmodelled if each.name not in network.branch_index)
    yield from disable(each.name for each in shunts if not fed[each.buses[0]])


def _taps(case: Case, setting: Setting, fed: Bools) -> Iterator[str]:
    network, intact = case.network, case.circuit.intact
    is_fixed = case.scenario.controls.taps == "fixed"
    taps = (intact.taps if is_fixed else {}) | setting.taps
    stopped = list(case.circuit.tap_controls if is_fixed else ())
    edits = []
    for each in network.regulators:
        tap = taps.get(each.name)
        if tap is not None or not fed[network.branches[network.branch_index[each.name]].buses[0]]:
            stopped += each.controls
        # The intact tap is left as the circuit's own solve has it, which may be between two steps.
        if tap is not None and not (intact.solved_by and tap == intact.taps[each.name]):
            edits.append(edit(each.name, f"wdg={each.winding} tap={1 + each.step_pu * tap:.10g}"))
    yield from disable(dict.fromkeys(stopped))
    yield from edits


def _capacitors(case: Case, setting: Setting) -> Iterator[str]:
    is_fixed = case.scenario.controls.capacitors == "fixed"
    stages = (case.circuit.intact.capacitor_stages if is_fixed else {}) | setting.capacitor_stages
    for bank in case.network.capacitors:
        if bank.name in stages and bank.name not in case.network.lone_devices:
            yield from set_stages(bank, stages[bank.name])
