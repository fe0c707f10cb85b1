"""What each operator's own meters show of the joint circuit."""

from dataclasses import dataclass, replace

import numpy as np

from feeders.arrays import Complexes, Floats, Ints
from feeders.network.network import Network
from feeders.network.state import AcState
from feeders.scenario.plan import Prediction, Setting
from feeders.transmission.system import Distribution, System, Transmission, places

_POSITIVE_SEQUENCE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3


@dataclass(frozen=True, eq=False)
class Loading:
    """Where a step leaves the grid, and so where the next one starts."""

    unit_mw: Floats
    demand_mw: float  # the loads and boundaries less the renewables, as (29) counts them


@dataclass(frozen=True, eq=False)
class GridState:
    voltages_pu: Complexes  # the positive sequence at each bus
    unit_mva: Complexes
    load_mva: Complexes  # of each loaded bus
    renewable_mw: Floats
    boundary_mva: Complexes  # into each feeder
    rating_shares: Floats  # each branch's heaviest current over its rating

    @property
    def loading(self) -> Loading:
        drawn = self.load_mva.real.sum() + self.boundary_mva.real.sum()
        return Loading(self.unit_mva.real, float(drawn - self.renewable_mw.sum()))


def first_loading(transmission: Transmission) -> Loading:
    buses = transmission.grid.buses
    return Loading(transmission.grid.units.initial_mw, float(buses.load_mva.real @ buses.restored))


def phase_nodes(network: Network, buses: list[str]) -> Ints:
    return np.array([[network.node_index[f"{bus}.{phase}"] for phase in "123"] for bus in buses])


def positive_sequence(phases: Complexes) -> Complexes:
    return np.asarray(phases @ _POSITIVE_SEQUENCE)


def grid_state(system: System, state: AcState) -> GridState:
    transmission, network = system.transmission, state.network
    grid, spans = transmission.grid, network.conductor_spans

    def drawn_mva(names: list[str], conductors: slice = slice(None)) -> Complexes:
        kva = [state.conductor_kva[spans[name]][conductors].sum() for name in names]
        return np.array(np.divide(kva, 1000), dtype=complex)

    branches = [network.branch_index[name] for name in grid.branches.names]
    return GridState(
        positive_sequence(state.voltages_pu[phase_nodes(network, grid.buses.names)]),
        -drawn_mva(grid.units.names),
        drawn_mva(grid.buses.load_names),
        -drawn_mva(transmission.renewable_names).real,
        -drawn_mva([each.name for each in transmission.substations], slice(4, None)),
        (state.heaviest_current[0] / system.case.rating_amps)[branches],
    )


def feeder_state(part: Distribution, state: AcState) -> AcState:
    own = part.case.circuit.intact
    nodes, conductors = places(state.network, part)
    currents = state.currents_a[conductors]
    currents[own.network.conductor_spans[own.network.sources[0].name]][3:] = 0
    return replace(
        own,
        failure=state.failure,
        voltages_pu=state.voltages_pu[nodes],
        currents_a=currents,
        closed={name: state.closed[name] for name in own.closed},
        taps={name: state.taps[name] for name in own.taps},
        capacitor_stages={name: state.capacitor_stages[name] for name in own.capacitor_stages},
    )


def feeder_setting(part: Distribution, setting: Setting) -> Setting:
    """What a correction needs: the shares, the set points and the predicted voltages."""
    network = part.case.network
    shares = zip(network.loads, setting.load_shares(network).tolist(), strict=True)
    outputs = zip(network.generators, setting.generator_kva(network).tolist(), strict=True)
    given = (setting.prediction or Prediction()).voltages_pu
    return Setting(
        {each.name: setting.closed[each.name] for each in network.switches},
        {each.name: share for each, share in shares},
        {each.name: kva for each, kva in outputs},
        {},
        {},
        prediction=Prediction(voltages_pu={n: given[n] for n in network.nodes if n in given}),
    )
