"""Solves the circuit that an engine holds, and measures its state."""

import numpy as np

from feeders.errors import EngineError
from feeders.network.elements import Network
from feeders.network.state import AcState
from feeders.opendss.engine import Engine, ask, numbers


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
        capacitor_stages={
            n: round(sum(numbers(on))) for n, (on,) in zip(banks, stages, strict=True)
        },
    )
