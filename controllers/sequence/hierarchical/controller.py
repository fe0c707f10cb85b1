"""Hierarchical ADMM: zone controllers under a coordinator, Section 4 of Shen and others.

The coordinator chooses a sequence on the zones' estimates, the zones agree on its power flows by
ADMM, and the choice is made again on their true costs. docs/sequence.md lists the departures.
"""

from collections.abc import Sequence

import numpy as np

from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.agents.power_flow import PowerFlow
from controllers.base import Proposal, settings_for
from controllers.model.corrections import Corrections, uncorrected
from controllers.sequence.hierarchical.agreement.consensus import BorderConsensus
from controllers.sequence.hierarchical.agreement.hierarchy import Hierarchy
from controllers.sequence.hierarchical.agreement.rounding import Rounding
from controllers.sequence.hierarchical.curves import diagrams
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.search.coordinator import Candidate, Coordinator
from controllers.sequence.hierarchical.search.costs import StepCosts
from controllers.sequence.hierarchical.search.estimates import Estimates
from controllers.sequence.hierarchical.settings import HierarchicalSettings
from controllers.sequence.hierarchical.zone import ZoneController
from controllers.sequence.hierarchical.zone_model import port_ids, zone_holders, zone_models
from controllers.sequence.problem import SequenceProblem
from controllers.sequence.rehearsal import Rehearsing
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.isolation import with_steps
from feeders.network.state import AcState
from feeders.scenario.plan import PlanStep, Setting

_RHO_UNIT = 50.0  # this ρ asks a typical load's price for an error as large as the flow itself
_TIME_TO_FINISH = 0.5  # of what is left, kept for rounding and for the corrections
_KEEP_WITHIN = 5e-6  # of a blackout's cost: a smaller gain is no reason for another sequence


class HierarchicalAdmm(Rehearsing):
    def __init__(self, case: Case, context: Context) -> None:
        self.settings = settings_for("hierarchical-admm", HierarchicalSettings, case)
        self.problem = problem = SequenceProblem(case)
        effort = Effort()
        super().__init__(case, context, PowerFlow(case, context, effort), effort)
        self.driver = Driver(context, self.effort)
        self._one_step = with_steps(case, 1)

        # Each replayed state gives a version of the model. An island uses its latest.
        self._corrections: list[Corrections] = [uncorrected(self._one_step, problem.grid)]
        self._formulations = [problem.formulate_state(self._corrections[0])]
        self._version: dict[IslandTree, int] = {}
        self._state_version: dict[tuple[IslandTree, ...], int] = {}

        self._holders = holders = zone_holders(problem)
        models, drawn = zone_models(problem, self._formulations[0], holders), diagrams(problem)
        held = [np.flatnonzero(holders == each).tolist() for each in range(len(models))]
        own = [{zone: drawn[zone] for zone in zones} for zones in held]
        self.zones = self.driver.spawn(ZoneController, list(zip(models, own, strict=True)))
        ranks = sorted({int(rank) for each in models for rank in each.ranks} - {-1})
        self.hierarchy = Hierarchy(self.driver, self.zones, self.settings.tuning)

        answers = list(map(iter, self.hierarchy.star.ask(ZoneController.offers)))
        self._offers = [next(answers[each]) for each in holders]
        self._rounding = Rounding(self.hierarchy, self._offers, ranks, self.settings.max_iterations)
        prices, switches = problem.prices, [each.switch for each in problem.wiring.arcs]
        estimates = Estimates(self.hierarchy.star, holders.tolist(), switches)
        loss_price = (prices.source + prices.losses) / prices.scale
        self.costs = StepCosts(problem.schedule, self._offers, estimates, loss_price)
        self.coordinator = Coordinator(
            problem.schedule, self.costs, prices.deterrent / prices.scale
        )
        self._slack = _KEEP_WITHIN * case.steps * prices.dead_zones.sum() / prices.scale
        self._chosen: Candidate | None = None
        self._tried = 0
        self._disagreed: set[IslandTree] = set()

    def plan(self) -> Proposal:
        if self._chosen is not None:
            self._quote(self._chosen.distinct_islands)
        while True:
            chosen, status = self._search()
            failed = self._unroundable(chosen.distinct_islands)
            if not failed:
                self._chosen = chosen
                return self._proposal(chosen, status)
            self.costs.quote(dict.fromkeys(failed, np.inf))

    def _search(self) -> tuple[Candidate, str]:
        """The cheapest sequence that was tried, and why no other was."""
        coordinator = self.coordinator
        best = self._chosen and coordinator.candidate(self._chosen.order)
        reserve, status = _TIME_TO_FINISH * min(self.context.seconds_left, 1e9), "complete"
        while True:
            self.context.progress("the coordinator chooses a sequence")
            candidate, is_whole = coordinator.choose(lambda: self.context.seconds_left < reserve)
            status = status if is_whole else "out of time"
            if candidate is None or (best and candidate.cost > best.cost - self._slack):
                break
            new = [each for each in candidate.distinct_islands if each not in self.costs.quotes]
            # Without any sequence that can be run, it is worth trying for longer.
            if new and self._tried >= self.settings.max_sequences * (1 if best else 5):
                status = "sequence limit"
                break
            if new and (self.driver.out_of_time or (best and not is_whole)):
                status = "out of time"
                break
            self._quote(new)
            self._tried += bool(new)
            quoted = coordinator.candidate(candidate.order)
            if quoted and all(each in self.costs.quotes for each in quoted.distinct_islands):
                best = quoted if best is None or quoted.cost < best.cost - self._slack else best
            if not new:
                break
        if best is not None:
            return best, "iteration limit" if status == "complete" and self._disagreed else status
        if status == "complete" and not self._disagreed:
            raise NoPlanError("The zone controllers can run no sequence within the limits.")
        limit = {"complete": "iteration limit", "out of time": "time limit"}.get(status, status)
        limit = "time limit" if self.driver.out_of_time else limit
        raise NoPlanError(f"The zone controllers agreed on no sequence within the {limit}.")

    def _begin(self, islands: Sequence[IslandTree]) -> None:
        formulation, known = self._formulations[0], self.hierarchy.agreements
        ports, start = port_ids(self.problem, formulation), formulation.program.variables.start
        given = self.problem.wiring, self._holders, ports, start, self._offers
        rho = self.settings.rho / _RHO_UNIT
        agreements = [known.get(each) or BorderConsensus(each, *given, rho) for each in islands]
        latest = len(self._formulations) - 1
        self.hierarchy.begin(agreements, [self._version.setdefault(e, latest) for e in islands])

    def _quote(self, islands: Sequence[IslandTree]) -> None:
        self._begin(islands)
        self.costs.quote(self.hierarchy.agree(islands, "search", self.settings.max_iterations))
        self._disagreed |= set(filter(self.hierarchy.is_unsettled, islands))

    def _unroundable(self, islands: Sequence[IslandTree]) -> list[IslandTree]:
        """Rounds capacitors and taps. That holds for this plan only, so the quotes stay relaxed."""
        sound = self._chosen.distinct_islands if self._chosen and self.kept_limits else []
        costs = self._rounding.round({each: self.costs.quotes[each] for each in islands}, sound)
        failed = [each for each in islands if costs[each] == np.inf]
        self._disagreed |= self._rounding.cut_short.intersection(failed)
        return failed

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
            (planned,) = problem.plan_steps(first, x)
            if self.case.timeline and step in chosen.islands[: len(steps)]:
                planned = planned.model_copy(update={"prediction": None})  # its loads have warmed
            steps.append(planned)
        details = {
            "agents": self.driver.size + 1,
            "clusters": problem.bus_zones(),
            "status": status,
            "sequences_tried": self._tried,
            "islands_without_agreement": len(self._disagreed),
        }
        return problem.proposal(steps, terms, chosen.closed, status == "complete", details)

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        assert self._chosen is not None
        problem = self.problem
        steps = list(zip(self._chosen.islands, zip(settings, states, strict=True), strict=True))
        if self.case.timeline:  # a state has one dispatch, which must carry its coldest step
            steps.sort(key=lambda each: each[1][1].drawn_kva(self.case.network.loads).real.sum())
        replays = dict(steps)
        for islands, (setting, state) in replays.items():
            old = self._corrections[self._state_version.get(islands, 0)]
            new = problem.losses.corrected(self._one_step, old, [setting], [state])
            version = self._state_version[islands] = len(self._corrections)
            self._corrections.append(new)
            self._formulations.append(problem.formulate_state(new, setting))
            self._version |= dict.fromkeys(islands, version)
            models = zone_models(problem, self._formulations[-1], self._holders)
            self.zones.scatter(ZoneController.learn, models, version)
