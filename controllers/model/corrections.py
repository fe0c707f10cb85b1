"""What the replay teaches the linear model.

The measured AC state is put into each of the model's equations, and what is left over becomes
that equation's offset. So the corrected model is exact at the plan that was replayed. Each
correction comes from measurements at its own element, and so stays inside one agent's area.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from controllers.model.grid import Grid
from controllers.model.program import line_norm
from controllers.model.secondary_limits import Cut, broken_secondary_limits
from feeders.arrays import Complexes, Floats, Sparse
from feeders.case import Case
from feeders.network.state import AcState
from feeders.opendss.commands import LOAD_MODEL_BAND_PU
from feeders.scenario.plan import Setting

# The next plan differs a little from the one that was measured, so it keeps clear of the limits.
VOLTAGE_MARGIN_PU = 4e-4
RATING_MARGIN = 2e-3
SUPPLY_MARGIN_PU = 3e-3
# From this replay on, a limit that is broken again widens its own margin, by at most five times.
_WIDENING_ROUND = 3
# Until this one, a voltage that the model missed widely is left to the new fit: a margin is for
# good, and a few of them can shut out every tap.
_FIRST_TIGHTENING_ROUND = 7
_MOST_WIDENING = 5
_BUSY_PU = 0.1
_SERVED_ABOVE = 0.01  # of a load, for its draw to be measured
_HAIR_PU = 5e-5


@dataclass(frozen=True, eq=False)
class Corrections:
    """Each array has one row for each step."""

    rounds: int  # the replays that it has learnt from
    losses_pu: Complexes  # at each node: losses, line charging, and all else that is left over
    drops_u: Floats  # along each link
    currents_pu: Complexes  # each link's flow over its squared voltage
    kvar_slopes: Floats  # how each node's reactive draw follows its squared voltage
    turns: Floats  # each link's squared ratio at the measured tap
    tap_slopes: Floats  # a tap's effect there, against its effect at neutral
    load_pu: Complexes  # each load's true draw when fully served
    measured_pu: Floats  # each node's voltage in the last replay; NaN where dead
    band_pu: tuple[Floats, Floats]
    kva_per_amp: Floats  # of each rated conductor, by the polygon's measure
    amps: Floats
    base_kva: float
    supply_pu: tuple[Floats, Floats]  # least and most, of P and of Q
    cuts: dict[tuple[int, str], Cut] = field(default_factory=dict)
    kw_slopes: Floats | None = None  # how the loads at each node follow its squared voltage

    @property
    def ratings_pu(self) -> Floats:
        return self.amps * self.kva_per_amp / self.base_kva


def uncorrected(case: Case, grid: Grid) -> Corrections:
    """The model as the papers have it: lossless, with every limit where the scenario puts it."""

    def each_step(values: Floats) -> Floats:
        return np.tile(values, (case.steps, 1))

    supply, unlimited = case.scenario.supply, [np.inf] * case.steps
    least = np.where([supply.reverse_kw, supply.reverse_kvar], -np.inf, 0.0)
    most = np.transpose([supply.kw or unlimited, supply.kvar or unlimited]) / grid.base_kva
    low, high = planning_band_pu(case, grid)
    return Corrections(
        rounds=0,
        losses_pu=np.zeros((case.steps, len(grid.nodes)), dtype=complex),
        drops_u=np.zeros((case.steps, len(grid.link_end))),
        currents_pu=np.zeros((case.steps, len(grid.link_end)), dtype=complex),
        kvar_slopes=np.zeros((case.steps, len(grid.nodes))),
        turns=np.ones((case.steps, len(grid.link_end))),
        tap_slopes=np.ones((case.steps, len(grid.link_end))),
        load_pu=np.tile(grid.load_pu, (case.steps, 1)),
        measured_pu=np.full((case.steps, len(grid.nodes)), np.nan),
        band_pu=(each_step(low), each_step(high)),
        kva_per_amp=each_step(grid.base_kv[grid.rated_node]),
        amps=each_step(case.limit_amps[grid.rated_branch]),
        base_kva=grid.base_kva,
        supply_pu=(each_step(least), most),
    )


def planning_band_pu(case: Case, grid: Grid) -> tuple[Floats, Floats]:
    checked = case.checked_nodes[grid.nodes]
    low, high = (
        np.where(checked, limit[grid.nodes], otherwise)
        for limit, otherwise in zip(case.voltage_band_pu, LOAD_MODEL_BAND_PU, strict=True)
    )
    return low, high


def reactive_loss_slopes(grid: Grid, currents_pu: Complexes) -> tuple[Sparse, Sparse]:
    """How the reactive loss at each node follows the links' P and Q, near the measured flows.

    Active losses get no slope: it would be a price, and would swing each plan to another extreme.
    """
    own = sp.diags_array((grid.drop @ currents_pu).conj())
    mutual = sp.diags_array(currents_pu) @ grid.drop.conj()
    return grid.arrive @ (own + mutual).imag, grid.arrive @ (own - mutual).real


def corrected(
    case: Case,
    grid: Grid,
    old: Corrections,
    settings: Sequence[Setting],
    states: Sequence[AcState],
) -> Corrections:
    """The corrections after one more replay."""
    measured = [np.where(each.live, each.magnitudes_pu, np.nan)[grid.nodes] for each in states]
    new = replace(old, rounds=old.rounds + 1, measured_pu=np.array(measured))
    new = deepcopy(new) if old.rounds else with_margins(case, grid, new)
    for step, (setting, state) in enumerate(zip(settings, states, strict=True)):
        if state.failure:
            # Nothing was measured. A collapse comes from too much load, so allow less drop.
            low, high = new.band_pu
            low[step] += 0.25 * np.maximum(
                np.minimum(high[step], np.abs(grid.no_load_pu)) - low[step], 0
            )
            continue
        _fit_equations(new, step, grid, setting, state)
        new.cuts.update(broken_secondary_limits(case, grid, step, setting, state))
        if new.rounds >= _WIDENING_ROUND:
            _widen_broken_margins(new, step, case, grid, setting, state)
    return new


def fitted(
    grid: Grid, old: Corrections, settings: Sequence[Setting], states: Sequence[AcState]
) -> Corrections:
    """The equations alone, with every limit left where it was."""
    new = deepcopy(old)
    for step, (setting, state) in enumerate(zip(settings, states, strict=True)):
        _fit_equations(new, step, grid, setting, state)
    return new


def with_load_slopes(
    grid: Grid, old: Corrections, settings: Sequence[Setting], states: Sequence[AcState]
) -> Corrections:
    """For a model just fitted to these states: at a lower voltage, more loads fit the supply."""
    new, table = deepcopy(old), grid.network.load_table
    slopes = np.zeros(new.losses_pu.shape) if new.kw_slopes is None else new.kw_slopes
    parts, exponents = table.kw_terms.transpose(2, 0, 1)
    for step, (setting, state) in enumerate(zip(settings, states, strict=True)):
        if state.failure:
            continue
        volts = (state.load_legs_pu * table.leg_parts).sum(axis=1)
        is_fed = state.live[grid.nodes][grid.loads.node]
        shares = setting.load_shares(grid.network) * is_fed
        terms = parts * np.clip(volts, *table.model_band_pu.T)[:, None] ** exponents
        is_off = is_fed & (shares <= _SERVED_ABOVE)
        new.load_pu[step, is_off] = (grid.load_pu * terms.sum(axis=1))[is_off]
        by_load = grid.load_pu * shares * (terms * exponents / 2).sum(axis=1)
        by_node = (grid.loads.split @ by_load).real  # each node's slope times its squared voltage
        slopes[step] = by_node / np.where(state.live, state.magnitudes_pu, 1)[grid.nodes] ** 2
        new.losses_pu[step] -= by_node
    return replace(new, kw_slopes=slopes)


def _fit_equations(
    new: Corrections, step: int, grid: Grid, setting: Setting, state: AcState
) -> None:
    network = grid.network
    u = state.magnitudes_pu[grid.nodes] ** 2
    live = state.live[grid.nodes]
    end_u = np.where(live, u, 1)[grid.link_end]
    # A link's flow includes its own loss, so that the loss stays with the agent that has the link.
    flows = grid.metered @ state.conductor_kva / grid.base_kva
    currents = new.currents_pu[step] = flows / end_u * (grid.link_branch >= 0)
    link_losses = flows * (grid.drop @ currents).conj()
    flows += link_losses

    shares = setting.load_shares(network) * live[grid.loads.node]
    drawn = state.drawn_kva(network.loads) / grid.base_kva
    served = shares > _SERVED_ABOVE
    new.load_pu[step, served] = drawn[served] / shares[served]

    stages = np.array([state.capacitor_stages.get(each.name, 1) for each in network.capacitors])
    banks = grid.capacitors.split @ (grid.stage_pu * stages)
    taken = (
        grid.loads.split @ (new.load_pu[step] * shares)
        + banks
        - grid.generators.split @ setting.generator_kva(network) / grid.base_kva
        - grid.generators.split @ grid.held_generator_pu
    )
    by_p, by_q = reactive_loss_slopes(grid, currents)
    # A slope on the voltage keeps its zone from going dead, so only busy zones get one.
    zone = grid.circuit.bus_zone[grid.node_bus]
    is_busy = np.isin(zone, zone[np.abs(flows[: len(u)]) > _BUSY_PU])
    new.kvar_slopes[step] = is_busy * (banks - grid.arrive @ (link_losses / end_u)).imag
    taken += 1j * (by_p @ flows.real + by_q @ flows.imag + new.kvar_slopes[step] * u)
    new.losses_pu[step] = np.where(live, (grid.arrive - grid.draw) @ flows - taken, 0)

    taps = np.array([state.taps[each.name] for each in network.regulators])
    moved = grid.tap_gain @ taps
    direction = np.sign(grid.tap_gain.sum(axis=1))
    ratio = 1 + direction * moved / 2
    new.turns[step], new.tap_slopes[step] = ratio ** (2 * direction), end_u / ratio
    expected = new.turns[step] * (grid.ratio @ u) + new.tap_slopes[step] * moved
    expected += grid.source_u - 2 * (grid.drop @ flows).real
    conducting = live[grid.link_end]
    for index in grid.switches:
        conducting[grid.links_of[index]] &= state.closed[network.branches[index].name]
    new.drops_u[step] = np.where(conducting, u[grid.link_end] - expected, 0)
    new.turns[step, ~conducting] = new.tap_slopes[step, ~conducting] = 1

    amps = np.abs(state.currents_a[grid.rated_conductor])
    is_loaded = amps > 0.1 * new.amps[step]
    kva = line_norm(grid.rated_flow @ flows) * grid.base_kva
    new.kva_per_amp[step, is_loaded] = kva[is_loaded] / amps[is_loaded]


def with_margins(case: Case, grid: Grid, old: Corrections) -> Corrections:
    """No margin shuts out the intact feeder or the unloaded one, which need no cure."""
    new, intact = deepcopy(old), case.circuit.intact
    low, high = new.band_pu
    before = np.where(intact.live, intact.magnitudes_pu, np.nan)[grid.nodes]
    # Behind a free regulator a margin costs a tap at most; elsewhere it could cost customers.
    regulated = grid.behind_regulator & (case.scenario.controls.taps == "free")
    unloaded = np.where(regulated, np.nan, np.abs(grid.no_load_pu))
    # A whole tap is too much to give up at an upper limit that the replay has just kept.
    kept = np.where(new.measured_pu > (low + high) / 2, new.measured_pu, np.nan)
    roomy_low, roomy_high = low + VOLTAGE_MARGIN_PU, high - VOLTAGE_MARGIN_PU
    for known in (before, unloaded, kept):
        is_inside = (low - 1e-9 < known) & (known < high + 1e-9)
        roomy_low = np.where(is_inside, np.minimum(roomy_low, known), roomy_low)
        # A stiff bus that must not rise at all could never be relieved of any load.
        most = np.where(high - _HAIR_PU < known, np.maximum(high, known), known)
        roomy_high = np.where(is_inside, np.maximum(roomy_high, most), roomy_high)
    low[:], high[:] = roomy_low, roomy_high

    amps = np.abs(intact.currents_a[grid.rated_conductor])
    wanted = new.amps * (1 - RATING_MARGIN)
    new.amps[:] = np.where(amps <= new.amps, np.maximum(wanted, amps), wanted)
    _narrow(new.supply_pu, SUPPLY_MARGIN_PU, SUPPLY_MARGIN_PU)
    return new


def _widen_broken_margins(
    new: Corrections, step: int, case: Case, grid: Grid, setting: Setting, state: AcState
) -> None:
    def widening(excess: Floats, margin: float) -> Floats:
        return np.where(excess > 1e-6, np.clip(excess, margin / 2, _MOST_WIDENING * margin), 0)

    scenario = uncorrected(case, grid)
    volts = np.where(state.live, state.magnitudes_pu, np.nan)[grid.nodes]
    if new.rounds < _FIRST_TIGHTENING_ROUND:
        volts[np.abs(volts - predicted_pu(grid, setting)) > 2 * VOLTAGE_MARGIN_PU] = np.nan
    new.band_pu[0][step] += widening(scenario.band_pu[0][step] - volts, VOLTAGE_MARGIN_PU)
    new.band_pu[1][step] -= widening(volts - scenario.band_pu[1][step], VOLTAGE_MARGIN_PU)

    overload = (state.heaviest_current[0] / case.limit_amps - 1)[grid.rated_branch]
    new.amps[step] *= 1 - widening(overload, RATING_MARGIN)

    given = -state.drawn_kva(case.grid_sources).sum() / grid.base_kva
    power = np.array([given.real, given.imag])
    least, most = (each[step] for each in scenario.supply_pu)
    _narrow(
        (new.supply_pu[0][step], new.supply_pu[1][step]),
        widening(least - power, SUPPLY_MARGIN_PU),
        widening(power - most, SUPPLY_MARGIN_PU),
    )


def predicted_pu(grid: Grid, setting: Setting) -> Floats:
    """The voltage that the plan's own model gave each node; NaN where it gave none."""
    given = setting.prediction.voltages_pu if setting.prediction else {}
    return np.array([given.get(grid.network.nodes[node], np.nan) for node in grid.nodes])


def _narrow(limits: tuple[Floats, Floats], below: Floats | float, above: Floats | float) -> None:
    least, most = limits
    most[:] = np.maximum(most - above, 0)
    least[:] = np.minimum(least + below, most)
