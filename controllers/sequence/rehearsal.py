"""Tries each plan on the area agents' AC circuits, and refits the linear model, before a replay."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from controllers.agents.context import Context, Effort
from controllers.agents.power_flow import PowerFlow, Solved
from controllers.base import Proposal
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.network.state import AcState
from feeders.scenario.plan import Setting, spell_out

_MOST_REFITS = 6
# A little closer than the study asks of the replay, so that one replay is enough.
_FITTING_VOLTAGE_PU, _FITTING_POWER = 9e-4, 2.7e-3


class Rehearsing:
    """A controller that supplies `plan` and `correct`."""

    def __init__(self, case: Case, context: Context, flow: PowerFlow, effort: Effort) -> None:
        self.case, self.context, self.effort, self._flow = case, context, effort, flow
        self.kept_limits = False  # whether the last plan that was solved in AC did

    def plan(self) -> Proposal:
        """On the linear model as it stands."""
        raise NotImplementedError

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        raise NotImplementedError

    def propose(self) -> Proposal:
        proposal, kept = self.plan(), None
        for _ in range(_MOST_REFITS):
            self.context.progress("the area agents solve the steps in AC")
            settings = spell_out(proposal.plan, self.case.network)
            solved = self._solved(proposal, settings)
            states = [each.state for each in solved]
            self.kept_limits = all(each.keeps_limits for each in solved)
            if self.kept_limits:
                if all(map(_fits, settings, states)):
                    return proposal
                kept = proposal
            if self.context.seconds_left <= 0:
                break
            self.correct(settings, states)
            try:
                proposal = self.plan()
            except NoPlanError:
                break
        # Only a run that ends here may go back, since `correct` is about the last plan.
        return kept if kept and self.context.seconds_left <= 0 else proposal

    def _solved(self, proposal: Proposal, settings: Sequence[Setting]) -> list[Solved]:
        solved: list[Solved] = []
        steps = proposal.plan.steps
        if self.case.timeline:
            return list(map(self._flow.solve, _with_cold_load(self.case, settings)))
        for number, setting in enumerate(settings):
            is_same = number and steps[number] == steps[number - 1]
            solved.append(solved[-1] if is_same else self._flow.solve(setting))
        return solved


def _with_cold_load(case: Case, settings: Sequence[Setting]) -> Iterator[Setting]:
    """The model is refitted to these flows, and so learns what each load draws at each step."""
    assert case.timeline is not None
    network, roots = case.network, [source.buses[0] for source in case.working_sources]
    names, history = [each.name for each in network.loads], np.zeros((0, len(network.loads)))
    for setting in settings:
        is_fed = case.circuit.connected_buses(roots, setting.closed)[network.load_table.buses]
        served = setting.load_shares(network) * is_fed
        drawn, history = case.timeline.cold.drawn(served, history), np.vstack([history, served])
        yield replace(setting, shares=dict(zip(names, drawn.tolist(), strict=True)))


def _fits(setting: Setting, state: AcState) -> bool:
    network, prediction = state.network, setting.prediction
    if prediction is None or prediction.source_kw is None:
        return True
    nodes = [network.node_index[name] for name in prediction.voltages_pu]
    errors = np.abs(state.magnitudes_pu[nodes] - list(prediction.voltages_pu.values()))
    if errors[(state.live & network.node_is_primary)[nodes]].max(initial=0) > _FITTING_VOLTAGE_PU:
        return False
    error_kw = abs(prediction.source_kw + state.drawn_kva(network.sources).real.sum())
    return bool(error_kw <= _FITTING_POWER * max(state.drawn_kva(network.loads).real.sum(), 1))
