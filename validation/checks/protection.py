"""Whether each recloser, relay and fuse still carries its load, and sees the faults of its zone.

Only what is worse than in the intact feeder counts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from feeders.errors import EngineError, EngineKilled
from feeders.network import topology
from feeders.network.protection import Protector, far_ends, protected_nodes
from feeders.network.state import AcState
from feeders.opendss.circuit import Circuit
from feeders.opendss.engine import Engine
from feeders.opendss.fault_study import FaultCurrents, fault_currents
from validation.checks.rules import Finding, Rule
from validation.replay.step import ReplayedStep

# A fault to ground that draws less than this share of one between phases is on an ungrounded
# system, where no phase element is meant to see it.
_UNGROUNDED_BELOW = 0.05


class LeastFault(NamedTuple):
    """The fault in a zone whose current is the smallest multiple of the pickup that must see it."""

    kind: str
    node: int
    amps: float
    pickup_a: float


@dataclass(frozen=True)
class Duty:
    """What one live device faces."""

    device: Protector
    load_a: float  # on its heaviest phase
    residual_a: float  # the sum of its phases, which a ground element measures
    fault: LeastFault | None  # None if nothing lies behind it at its own voltage
    is_fed_backwards: bool


class Protection(NamedTuple):
    duties: list[Duty]
    findings: list[Finding]


_intact: WeakKeyDictionary[Circuit, dict[Protector, Duty]] = WeakKeyDictionary()


def study_protection(engine: Engine, step: ReplayedStep) -> Protection:
    circuit, state = step.case.circuit, step.state
    if not circuit.protectors or state.failure:
        return Protection([], [])
    try:
        duties = _duties(engine, circuit, [*step.commands, *state.solved_by], state, step.forest)
        findings = [each for duty in duties for each in _findings(engine, step, duty)]
    except EngineKilled:
        raise
    except EngineError as error:
        what = f"has unchecked protection, because OpenDSS's fault study failed: {error}"
        return Protection([], [Finding(Rule.PROTECTION, "circuit", what.rstrip("."))])
    return Protection(duties, findings)


def _findings(engine: Engine, step: ReplayedStep, duty: Duty) -> Iterator[Finding]:
    circuit, device, fault = step.case.circuit, duty.device, duty.fault
    network, slack = circuit.network, 1 + step.case.scenario.limits.intact_slack_pct / 100
    before = _currents(circuit.intact, device)
    for what, amps, pickup_a, before_a in (
        ("would trip on its load", duty.load_a, device.phase_pickup_a, before[0]),
        ("would trip on unbalanced load", duty.residual_a, device.ground_pickup_a, before[1]),
    ):
        if pickup_a and amps > (before_a * slack if before_a > pickup_a else pickup_a):
            yield Finding(Rule.PROTECTION, device.name, what, amps, pickup_a, "A")
    if fault and (reach := fault.amps / fault.pickup_a) < 1:
        if circuit not in _intact:
            duties = _duties(engine, circuit, [], circuit.intact, circuit.normal)
            _intact[circuit] = {each.device: each for each in duties}
        usual = _intact[circuit][device].fault if device in _intact[circuit] else None
        if usual is None or usual.amps >= usual.pickup_a * min(1, reach * slack):
            bus = network.buses[network.node_bus[fault.node]].name
            what = f"would not see a {fault.kind} fault at Bus.{bus}"
            yield Finding(Rule.PROTECTION, device.name, what, fault.amps, fault.pickup_a, "A")
    if duty.is_fed_backwards:
        yield Finding(Rule.PROTECTION, device.name, "is fed backwards", duty.load_a, 0.0, "A")


def _duties(
    engine: Engine,
    circuit: Circuit,
    commands: Sequence[str],
    state: AcState,
    forest: topology.Reach,
) -> list[Duty]:
    network, live = circuit.network, state.live & forest.reached
    zones = {
        device: far_ends(network, forest, [node for node in nodes if live[node]])
        for device, nodes in protected_nodes(network, forest, circuit.protectors).items()
        if state.closed.get(device.element, True) and live[_phases(state, device)[1]].any()
    }
    if not zones:
        return []
    wanted = np.zeros(len(live), dtype=bool)
    wanted[[node for nodes in zones.values() for node in nodes]] = True
    engine.start_from(circuit.commands)
    engine.run(commands)
    currents = fault_currents(engine, network, wanted, live)
    return [
        Duty(
            device,
            *_currents(state, device),
            _least_fault(device, nodes, currents, network.power_scale > 1),
            topology.is_fed_backwards(network, circuit.normal, forest, device.element),
        )
        for device, nodes in zones.items()
    ]


def _phases(state: AcState, device: Protector) -> tuple[list[int], list[int]]:
    """The phase conductors that it measures, and their nodes."""
    network = state.network
    ends = network.elements[network.element_index[device.element]].terminals
    first = network.conductor_spans[device.element].start + sum(map(len, ends[: device.terminal]))
    nodes = dict(enumerate(ends[device.terminal], start=first))
    conductors = [place for place, node in nodes.items() if network.is_phase[node]]
    return conductors, [nodes[place] for place in conductors]


def _currents(state: AcState, device: Protector) -> tuple[float, float]:
    """On its heaviest phase, and the residual, which a positive-sequence circuit has not."""
    scale = state.network.power_scale
    amps = state.currents_a[_phases(state, device)[0]] / scale
    return float(np.abs(amps).max(initial=0)), float(abs(amps.sum())) if scale == 1 else 0.0


def _least_fault(
    device: Protector, nodes: list[int], currents: FaultCurrents, is_balanced: bool
) -> LeastFault | None:
    phase_a, ground_a = device.phase_pickup_a, None if is_balanced else device.ground_pickup_a
    to_ground, between = (each[nodes] for each in currents)
    if ground_a is None:
        is_ungrounded = np.isfinite(between) & (to_ground < _UNGROUNDED_BELOW * between)
        to_ground = np.where(is_ungrounded, np.inf, to_ground)
    either_a = min(filter(None, (phase_a, ground_a)), default=None)
    faults = [
        LeastFault(kind, nodes[int(amps.argmin())], float(amps.min()), pickup_a)
        for kind, amps, pickup_a in (
            ("three-phase" if is_balanced else "ground", to_ground, either_a),
            ("phase-to-phase", between, phase_a),
        )
        if pickup_a and np.isfinite(amps).any()
    ]
    return min(faults, key=lambda each: each.amps / each.pickup_a, default=None)
