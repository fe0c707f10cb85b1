"""The transmission operator's model: (17) to (31) of Zhao and others, and its corrections."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from controllers.model.corrections import RATING_MARGIN, VOLTAGE_MARGIN_PU
from controllers.model.program import Builder, Role, Term
from controllers.transmission.models.lpac import Lpac, octagon_norm, real_part
from controllers.transmission.problem import OperatorFormulation, Preferences
from feeders.arrays import Complexes, Floats, Ints, Sparse
from feeders.scenario.plan import PlanStep, Prediction, SetPoint
from feeders.transmission.measurements import GridState, Loading, first_loading
from feeders.transmission.system import Transmission

_POWER_MARGIN = 1e-4  # of all units' capacity
_MOST_MARGINS = 16.0
_AFTER_COLLAPSE = 0.7  # of the rise in demand that AC could not carry
_BOUNDARY_MARGIN = 2e-3  # of each limit
_INVENTED_MVAR = 0.1
_LOADED_SHARE = 0.3  # of a rating; a smaller current says little about the limit


@dataclass(frozen=True, eq=False)
class Blocks:
    """Distribution systems that can only be off or wholly on, as the conventional scheme has it."""

    off: Floats  # MW and Mvar, in pairs
    on: Floats
    weighted_load: Floats
    is_on: Floats


class TransmissionModel:
    owner = "The transmission grid"

    def __init__(self, data: Transmission) -> None:
        self.data, self.grid, self.rules = data, data.grid, data.rules
        self.lpac = Lpac(data.grid)
        self.before = first_loading(data)
        buses = data.grid.buses
        self.served = buses.restored[buses.loaded] * 1.0
        self.blocks: Blocks | None = None
        self._load_mva = buses.load_mva[buses.loaded]
        self._at = sp.eye_array(len(buses.names), format="csc")
        self._limit_mw = np.array([each.limit_mw for each in data.substations])

        # The corrections. The model is the paper's until the first replay.
        self._left_over_mva: Complexes = np.zeros(len(buses.names), dtype=complex)
        self._norm_mva = data.grid.branches.rating_mva.copy()  # a rating, by the octagon's measure
        self._margins = 0.0  # how many times each margin is kept
        self._anchor_pu: Floats = np.full(len(buses.names), np.mean(data.band_pu))
        self._replayed: GridState | None = None  # in this step
        self._replays = 0
        self._invented_mvar = 0.0  # by the last plan
        self._planned_rise_mw, self._most_rise_mw = 0.0, np.inf  # of the demand, in this step

    def formulate(self, time_is_free: bool) -> OperatorFormulation:
        builder, units, buses = Builder(1), self.grid.units, self.grid.buses
        low, high = self.data.band_pu
        margin = min(self._margins * VOLTAGE_MARGIN_PU, (high - low) / 4)
        margin_pu = np.full(len(buses.names), margin)
        rating_mva = self._norm_mva * (1 - self._margins * RATING_MARGIN)
        self._flow = self.lpac.add(builder, (low + margin_pu, high - margin_pu), rating_mva)
        cost = -buses.priority[buses.loaded] * self._load_mva.real
        self._shares = builder.variables(Role.PICKUP, buses.loaded, self.served, 1, cost=cost)
        self._ramp(builder, time_is_free)
        plants = np.reshape([(e.min_mw, e.max_mw) for e in self.rules.renewables], (-1, 2))
        self._renewable = builder.variables(Role.POWER, self.data.renewable_bus, *plants.T)  # (20)

        limit_mw = self._limit_mw * (1 - self._margins * _BOUNDARY_MARGIN)  # (31)
        reach = np.column_stack([limit_mw, [each.mva for each in self.data.substations]]).ravel()
        self._boundary = builder.variables(
            Role.POWER, self.data.boundary_bus.repeat(2), -reach, reach
        )
        pickups = np.hstack([self._shares, self._whole_blocks(builder)])
        self._power_balance(builder)
        self._frequency_and_reserve(builder)

        preferences, replayed = Preferences(builder), self._replayed
        # Nothing else holds cos* to its tangents where power is plentiful.
        preferences.low(self._flow.sag, np.abs(1 / self.grid.branches.impedance_pu))
        preferences.low(self._minutes, 10 * units.ramp_mw_per_min.sum())
        preferences.near(self._flow.deviation, 100 * self._anchor_pu - 100, 1.0)
        if replayed is None:
            preferences.low(self._renewable, -1.0)
        else:
            preferences.near(self._p, replayed.unit_mva.real, 1.0)
            preferences.near(self._renewable, replayed.renewable_mw, 1.0)
        program = builder.build()
        return preferences.formulation(program, self._boundary[0], reach, pickups[0])

    @property
    def _margin_mw(self) -> float:
        return float(self._margins * _POWER_MARGIN * self.grid.units.max_mw.sum())

    def _ramp(self, builder: Builder, time_is_free: bool) -> None:
        """(18), (19), and the second term of (17). The slack keeps room for the model's error."""
        units, rules = self.grid.units, self.rules
        before = self.before.unit_mw.clip(units.min_mw, units.max_mw)
        builder.constant += before.sum()
        self._minutes = builder.variables(
            Role.SHARE,
            units.bus[:1],
            rules.min_step_minutes,
            rules.max_step_minutes,
            cost=0 if time_is_free else units.ramp_mw_per_min.sum(),
        )
        room = self._margin_mw * (np.arange(len(before)) == units.slack)
        self._p = builder.variables(Role.POWER, units.bus, units.min_mw + room, units.max_mw - room)
        self._q = builder.variables(Role.POWER, units.bus, units.min_mvar, units.max_mvar)
        reach = (sp.csr_array(-units.ramp_mw_per_min[:, None]), self._minutes)
        for sign in (1, -1):
            builder.rows(units.bus, [(sign, self._p), reach], upper=sign * before - room)

    def _whole_blocks(self, builder: Builder) -> Ints:
        blocks, at = self.blocks, self.data.boundary_bus
        if blocks is None:
            return np.empty((1, 0), dtype=int)
        on = builder.variables(Role.PICKUP, at, blocks.is_on, 1, cost=-blocks.weighted_load)
        terms: list[Term] = [(1, self._boundary), (blocks.off - blocks.on, on.repeat(2, axis=1))]
        builder.equations(at.repeat(2), terms, blocks.off)
        return on

    def _power_balance(self, builder: Builder) -> None:
        """(21) to (24), with what the replay found left over at each bus."""
        at, buses = self._at, self.grid.buses
        parts: list[tuple[Sparse, Ints]] = [
            (at[:, self.grid.units.bus], self._p),
            (1j * at[:, self.grid.units.bus], self._q),
            (at[:, self.data.renewable_bus], self._renewable),
            (-at[:, buses.loaded] @ sp.diags_array(self._load_mva), self._shares),
            (-at[:, self.data.boundary_bus], self._boundary[:, ::2]),
            (-1j * at[:, self.data.boundary_bus], self._boundary[:, 1::2]),
            (-self.lpac.injected, self._flow.all),
        ]
        drawn = self.lpac.injected_constant + self._left_over_mva
        for axis in (1, -1j):
            terms = [(real_part(matrix * axis), variables) for matrix, variables in parts]
            builder.equations(np.arange(len(buses.names)), terms, (drawn * axis).real)

    def _frequency_and_reserve(self, builder: Builder) -> None:
        """(29) on the step's change of demand, and (30) as spare capacity for any one unit."""
        units, rules = self.grid.units, self.rules
        demand = [
            (self._load_mva.real, self._shares),
            (np.ones(len(self._limit_mw)), self._boundary[:, ::2]),
            (-np.ones(len(rules.renewables)), self._renewable),
        ]
        most = rules.max_frequency_deviation_hz * units.stiffness_mw_per_hz - self._margin_mw
        terms = [(sp.csr_array(each[None]), variables) for each, variables in demand]
        before = self.before.demand_mw
        builder.rows(units.bus[:1], terms, before - most, before + min(most, self._most_rise_mw))

        producing = np.flatnonzero(units.max_mw * rules.reserve_share)
        taken = np.where(np.eye(len(producing), dtype=bool), rules.reserve_share, 1.0)
        others_mw = units.max_mw.sum() - units.max_mw[producing]
        terms = [(sp.csr_array(taken), self._p[:, producing])]
        builder.rows(units.bus[producing], terms, upper=others_mw - self._margin_mw, lazy=True)

    def part_of_plan(self, x: Floats) -> PlanStep:
        grid, branches = self.grid, self.grid.branches
        self._planned_rise_mw = self._loading(x).demand_mw - self.before.demand_mw
        self._invented_mvar = self.lpac.invented_mvar(x[self._flow.all[0]])
        volts = 1 + x[self._flow.deviation[0]] / 100
        kw, kvar = (np.round(1000 * x[each[0]], 3) + 0.0 for each in (self._p, self._q))
        generators = {
            name: SetPoint(kw=kw[index], kvar=kvar[index], voltage_pu=round(volts[bus], 6))
            for index, (name, bus) in enumerate(zip(grid.units.names, grid.units.bus, strict=True))
        }
        plants = zip(self.data.renewable_names, x[self._renewable[0]].clip(0), strict=True)
        generators |= {name: SetPoint(kw=round(1000 * mw, 3)) for name, mw in plants}
        loadings = self.lpac.loadings_pct(x[self._flow.all[0]], volts)
        return PlanStep(
            loads=dict(zip(grid.buses.load_names, x[self._shares[0]].round() + 0.0, strict=True)),
            generators=generators,
            minutes=round(x[self._minutes[0, 0]], 8),
            prediction=Prediction(
                voltages_pu={
                    f"{name}.{phase}": round(pu, 6)
                    for name, pu in zip(grid.buses.names, volts.tolist(), strict=True)
                    for phase in "123"
                },
                loadings_pct=dict(zip(branches.names, loadings.round(3).tolist(), strict=True)),
                source_kw=round(kw.sum(), 3),
            ),
        )

    def correct(self, measured: GridState | None) -> None:
        """The measured state goes into each equation, and what is left over becomes its offset.

        Where a step needs a third plan or more, its margins widen each time.
        """
        self._replays += 1
        self._margins = min(max(1.0, 2.0 ** (self._replays - 2)), _MOST_MARGINS)
        if self.lpac.has_var_losses and self._invented_mvar > _INVENTED_MVAR:
            # (47) is a relaxation, and a lightly loaded grid tempts it. Measured losses replace it.
            self.lpac.has_var_losses = False
        elif measured is None:  # otherwise a collapse comes from too much load
            self._most_rise_mw = _AFTER_COLLAPSE * max(self._planned_rise_mw, 0)
        if measured is None:
            return
        at, state = self._at, self.lpac.state(measured.voltages_pu)
        self._left_over_mva = (
            at[:, self.grid.units.bus] @ measured.unit_mva
            + at[:, self.data.renewable_bus] @ measured.renewable_mw
            - at[:, self.grid.buses.loaded] @ measured.load_mva
            - at[:, self.data.boundary_bus] @ measured.boundary_mva
            - self.lpac.injected_mva(state)
        )
        self.lpac.fit_branches(measured.voltages_pu)
        is_loaded = measured.rating_shares > _LOADED_SHARE
        norms = octagon_norm(self.lpac.sent_mva(state))
        self._norm_mva[is_loaded] = norms[is_loaded] / measured.rating_shares[is_loaded]
        self._anchor_pu, self._replayed = np.abs(measured.voltages_pu), measured

    def advance(self, x: Floats, measured: GridState | None) -> None:
        self.served = x[self._shares[0]].round()
        if measured is None:
            self.before = self._loading(x)
        else:
            self._replays, self._invented_mvar, self.lpac.has_var_losses = 0, 0.0, True
            self.correct(measured)
            self.before = measured.loading
        self._replays, self._replayed, self._most_rise_mw = 0, None, np.inf

    def _loading(self, x: Floats) -> Loading:
        drawn = self._load_mva.real @ x[self._shares[0]] + x[self._boundary[0, ::2]].sum()
        return Loading(x[self._p[0]], float(drawn - x[self._renewable[0]].sum()))
