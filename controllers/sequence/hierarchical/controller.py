"""Hierarchical ADMM: zone controllers under a coordinator, Section 4 of Shen and others.

The coordinator chooses a sequence, the zones agree on its power flows by ADMM, and their prices
lead the coordinator to its next choice. docs/sequence.md gives the departures from the paper.
"""

from collections.abc import Sequence
from copy import copy
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.base import Proposal, settings_for
from controllers.model.corrections import Corrections, uncorrected
from controllers.sequence.hierarchical.consensus import BorderConsensus
from controllers.sequence.hierarchical.coordinator import Candidate, Coordinator, Quote
from controllers.sequence.hierarchical.dispatch import RoundingWay
from controllers.sequence.hierarchical.hierarchy import Hierarchy
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.zone import ZoneController
from controllers.sequence.hierarchical.zone_model import port_ids, zone_models
from controllers.sequence.problem import SequenceProblem
from controllers.solvers.highs import Status
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.isolation import with_steps
from feeders.network.state import AcState
from feeders.scenario.plan import PlanStep, Setting
from feeders.scenario.schema import Schema

# The largest disagreement on a border value in pu, and the norm of that on the prices.
_TO_COMPARE = (1e-4, 2e-3)
_TO_DELIVER = (1e-5, 1e-3)
_FIRM_SHED_PU = 1e-4
_RHO_UNIT = 50.0  # this ρ asks a typical load's price for an error as large as the flow itself
_TIME_TO_FINISH = 0.5  # of what is left, kept for rounding and for the corrections
_KEEP_WITHIN = 5e-6  # of a blackout's cost: a smaller gain is no reason for another sequence


class HierarchicalSettings(Schema):
    rho: Annotated[float, Field(gt=0)] = 200.0
    tuning: bool = True
    max_iterations: Annotated[int, Field(ge=1)] = 1000  # for one agreement
    max_sequences: Annotated[int, Field(ge=1)] = 40  # that the coordinator may try


class HierarchicalAdmm:
    def __init__(self, case: Case, context: Context) -> None:
        self.settings = settings_for("hierarchical-admm", HierarchicalSettings, case)
        self.problem = problem = SequenceProblem(case)
        self.context, self.effort = context, Effort()
        self.driver = Driver(context, self.effort)
        self._one_step = with_steps(case, 1)

        # Each replayed state gives a version of the model. An island uses its latest.
        self._corrections: list[Corrections] = [uncorrected(self._one_step, problem.grid)]
        self._formulations = [problem.formulate_state(self._corrections[0])]
        self._version: dict[IslandTree, int] = {}
        self._state_version: dict[tuple[IslandTree, ...], int] = {}

        models = zone_models(problem, self._formulations[0])
        self.zones = self.driver.spawn(ZoneController, [(model,) for model in models])
        self._ranks = sorted({int(rank) for each in models for rank in each.ranks} - {-1})
        self.hierarchy = Hierarchy(self.driver, self.zones, self.settings.tuning)
        prices = problem.prices
        offers = self.zones.broadcast(ZoneController.offer)
        self.coordinator = Coordinator(problem.schedule, offers, prices.deterrent / prices.scale)
        self._slack = _KEEP_WITHIN * case.steps * prices.dead_zones.sum() / prices.scale
        self._chosen: Candidate | None = None
        self._tried = 0
        self._disagreed: set[IslandTree] = set()

    def propose(self) -> Proposal:
        if self._chosen is not None:
            self._quote(self._chosen.distinct_islands)
        while True:
            chosen, status = self._search()
            failed = self._finish(chosen.distinct_islands)
            if not failed:
                self._chosen = chosen
                return self._proposal(chosen, status)
            self._bar(failed)

    def _search(self) -> tuple[Candidate, str]:
        """The cheapest sequence that was tried, and why no other was."""
        coordinator, best = self.coordinator, self._chosen
        least = np.inf if best is None else coordinator.cost_of(best)
        reserve, status = _TIME_TO_FINISH * min(self.context.seconds_left, 1e9), "optimal"
        while True:
            seconds = self.context.seconds_left - reserve * np.isfinite(least)
            self.context.progress("the coordinator chooses a sequence")
            candidate, hope, solved = coordinator.choose(seconds)
            if solved is Status.TIME_LIMIT:
                status = "time limit"
                break
            if candidate is None or hope > least - self._slack:
                break
            new = [each for each in candidate.distinct_islands if each not in coordinator.quotes]
            # Without any sequence that can be run, it is worth trying for longer.
            if new and self._tried >= self.settings.max_sequences * (1 if least < np.inf else 5):
                status = "sequence limit"
                break
            self._quote(new)
            self._tried += bool(new)
            if coordinator.cost_of(candidate) < least - self._slack:
                best, least = candidate, coordinator.cost_of(candidate)
            if not new:
                break
        if best is not None and least < np.inf:
            return best, status
        if status == "optimal" and not self._disagreed:
            raise NoPlanError("The zone controllers can run no sequence within the limits.")
        limit = "iteration limit" if status == "optimal" else status
        limit = "time limit" if self.driver.out_of_time else limit
        raise NoPlanError(f"The zone controllers agreed on no sequence within the {limit}.")

    def _begin(self, islands: Sequence[IslandTree]) -> None:
        formulation, known = self._formulations[0], self.hierarchy.agreements
        ports, start = port_ids(self.problem, formulation), formulation.program.variables.start
        rho, offers = self.settings.rho / _RHO_UNIT, self.coordinator.offers
        agreements = [
            known.get(each) or BorderConsensus(each, self.problem.wiring, ports, start, offers, rho)
            for each in islands
        ]
        latest = len(self._formulations) - 1
        self.hierarchy.begin(agreements, [self._version.setdefault(e, latest) for e in islands])

    def _quote(self, islands: Sequence[IslandTree]) -> None:
        self._begin(islands)
        self._bar(self._agree(islands, "search", _TO_COMPARE))

    def _agree(
        self, islands: Sequence[IslandTree], phase: str, tolerance: tuple[float, float]
    ) -> set[IslandTree]:
        """Quotes the islands that can be run, and returns the others."""
        hierarchy = self.hierarchy
        failed = hierarchy.agree(islands, phase, tolerance, self.settings.max_iterations)
        self._disagreed |= {each for each in failed if hierarchy.is_unsettled(each)}
        agreed = [each for each in islands if each not in failed]
        for island, reports in hierarchy.ask(ZoneController.report, agreed).items():
            agreement = hierarchy.agreements[island]
            excess = {zone: report.excess for zone, report in reports.items()}
            total = sum(excess.values()) + agreement.unsettled_cost
            self.coordinator.quotes[island] = Quote(total, agreement.reliefs(excess))
            if sum(each.firm_shed_pu for each in reports.values()) > _FIRM_SHED_PU:
                failed.add(island)
        return failed

    def _bar(self, islands: set[IslandTree]) -> None:
        self.coordinator.quotes |= dict.fromkeys(islands, Quote(np.inf, np.zeros(0)))

    def _finish(self, islands: Sequence[IslandTree]) -> set[IslandTree]:
        """Round capacitors and taps, and agree closely. Returns the islands where that failed."""
        # Rounding holds for this plan only, so the quotes stay those of the relaxed devices.
        quotes = dict(self.coordinator.quotes)
        failures = (self._round(islands, rank) for rank in self._ranks)
        failed = next(filter(None, failures), None) or self._agree(islands, "polish", _TO_DELIVER)
        self.coordinator.quotes = quotes
        return failed

    def _round(self, islands: Sequence[IslandTree], rank: int) -> set[IslandTree]:
        agreements = self.hierarchy.agreements
        relaxed = {each: agreements[each] for each in islands}
        for way in RoundingWay:
            moves = self.hierarchy.ask(ZoneController.round, islands, rank, way)
            if way is RoundingWay.SUITABLY:
                islands = [each for each in islands if any(moves[each].values())]
            for island in islands:
                agreements[island] = copy(relaxed[island])
                agreements[island].restart()
            failed = self._agree(islands, "round", _TO_COMPARE)
            islands = [each for each in islands if each in failed]
        return set(islands)

    def _proposal(self, chosen: Candidate, status: str) -> Proposal:
        problem, islands = self.problem, chosen.distinct_islands
        decisions = self.hierarchy.ask(ZoneController.decisions, islands)
        first = self._formulations[0]
        variables, terms = first.program.variables, np.zeros(len(first.terms))
        steps: list[PlanStep] = []
        for closed, step in zip(chosen.closed, chosen.islands, strict=True):
            x = np.zeros(len(variables))
            x[first.flow.taps] = variables.start[first.flow.taps]
            for island in step:
                for ids, values in decisions[island].values():
                    x[ids] = values
                    terms += self._formulations[self._version[island]].terms[:, ids] @ values
            x[first.switching.closed] = closed
            steps += problem.plan_steps(first, x)
        details = {
            "agents": self.driver.size + 1,
            "clusters": problem.bus_zones(),
            "status": status,
            "sequences_tried": self._tried,
            "islands_without_agreement": len(self._disagreed),
        }
        # Only a sequence on which all zones have agreed gets here.
        return problem.proposal(steps, terms, chosen.closed, converged=True, details=details)

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        assert self._chosen is not None
        problem = self.problem
        replays = dict(zip(self._chosen.islands, zip(settings, states, strict=True), strict=True))
        for islands, (setting, state) in replays.items():
            old = self._corrections[self._state_version.get(islands, 0)]
            new = problem.losses.corrected(self._one_step, old, [setting], [state])
            version = self._state_version[islands] = len(self._corrections)
            self._corrections.append(new)
            self._formulations.append(problem.formulate_state(new, setting))
            self._version |= dict.fromkeys(islands, version)
            models = zone_models(problem, self._formulations[-1])
            self.zones.scatter(ZoneController.learn, models, version)
