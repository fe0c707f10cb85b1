"""What OpenDSS measured in one power flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.engine import Engine, ask, numbers
from feeders.errors import EngineError
from feeders.network import Device, Element, Network, with_ground

LIVE_ABOVE_PU = 0.1


@dataclass(frozen=True, eq=False)
class AcState:
    network: Network
    failure: str  # why the solve cannot be trusted; empty when it can
    voltages_pu: Complexes  # of each node
    currents_a: Complexes  # into each conductor, as in `Network.conductor_nodes`
    closed: dict[str, bool]  # each switch, read back from the engine
    taps: dict[str, int]
    capacitors_on: dict[str, bool]

    @cached_property
    def magnitudes_pu(self) -> Floats:
        return np.abs(self.voltages_pu)

    @cached_property
    def live(self) -> Bools:
        return (self.magnitudes_pu > LIVE_ABOVE_PU) & self.network.is_phase[:-1]

    @cached_property
    def voltages_kv(self) -> Complexes:
        """Ends with the ground's zero."""
        return with_ground(self.voltages_pu * self.network.node_base_kv)

    @cached_property
    def conductor_kva(self) -> Complexes:
        return self.voltages_kv[self.network.conductor_nodes] * self.currents_a.conj()

    def drawn_kva(self, elements: Sequence[Element]) -> Complexes:
        """The power that each element takes from the network; a branch's is its loss."""
        spans = self.network.conductor_spans
        return np.array([self.conductor_kva[spans[e.name]].sum() for e in elements], dtype=complex)

    def leg_voltages_pu(self, device: Device) -> list[float]:
        kv = self.voltages_kv
        return [abs(kv[one] - kv[other]) / device.leg_kv for one, other in device.legs]

    @cached_property
    def heaviest_current(self) -> tuple[Floats, Ints]:
        """Each branch's highest rated current in amperes, and the conductor that carries it."""
        return self.network.heaviest(np.abs(self.currents_a))


def solve(engine: Engine, network: Network) -> AcState:
    """Solve the circuit that the engine holds, and measure it."""
    failure = ""
    try:
        engine.run(["Solve"])
    except EngineError as error:
        if error.position is None:
            raise
        failure = error.message
    if not failure and not engine.converged():
        failure = "the power flow did not converge"
    names, volts = engine.nodes(), engine.voltages()
    if not failure and not np.isfinite(volts).all():
        failure = f"the voltage at {names[int(np.argmin(np.isfinite(volts)))]} is not finite"
    voltages_pu = np.zeros(len(network.nodes), dtype=complex)
    currents = np.zeros(len(network.conductor_nodes), dtype=complex)
    if not failure:
        voltages_pu[[network.node_index[name] for name in names]] = volts
        voltages_pu /= 1000 * network.node_base_kv
        currents = engine.currents([each.name for each in network.elements]).astype(complex)

    switches = [each.name for each in network.switches]
    closed = [not any(phases) for phases in engine.open_phases(switches)]
    ratios = ask(engine, [each.name for each in network.regulators], "taps")
    banks = [each.name for each in network.capacitors if each.is_switched]
    stages = ask(engine, banks, "states")
    return AcState(
        network,
        failure,
        voltages_pu,
        currents,
        closed=dict(zip(switches, closed, strict=True)),
        taps={
            each.name: round((numbers(answer)[each.winding - 1] - 1) / each.step_pu)
            for each, (answer,) in zip(network.regulators, ratios, strict=True)
        },
        capacitors_on={n: any(numbers(on)) for n, (on,) in zip(banks, stages, strict=True)},
    )
