"""The study of a switching sequence."""

from dataclasses import replace

from cosim.studies.feeder import FeederStudy
from feeders.case import Case
from feeders.errors import InputError
from feeders.isolation import with_horizon
from feeders.network.elements import Names
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import Scenario, Supply
from validation.checks.rules import check
from validation.checks.sequence import SEQUENCE_CHECKS
from validation.verdict import Replay


class SequenceStudy(FeederStudy):
    """One feeder, one switching operation a step, and every step replayed."""

    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        if scenario.supply != Supply():
            cause = "a switching sequence has no supply limit; rate the line at the source instead"
            raise InputError(cause, field="supply")
        super().__init__(scenario, engine)
        self.case = with_horizon(_without_unavailable_generators(self.case))

    def replay(self, plan: Plan) -> Replay:
        steps = super().replay(plan).steps
        return Replay(steps, [check(step, SEQUENCE_CHECKS) for step in steps])


def _without_unavailable_generators(case: Case) -> Case:
    """Their limits become zero, for the model and for the checks alike."""
    assert case.scenario.sequence is not None
    names = Names.of(case.network.generators, "generator")
    out = {names.find(name, "sequence.unavailable") for name in case.scenario.sequence.unavailable}
    generators = tuple(
        replace(each, max_kw=0.0, min_kvar=0.0, max_kvar=0.0) if each.name in out else each
        for each in case.network.generators
    )
    network = replace(case.network, generators=generators)
    return replace(case, circuit=replace(case.circuit, network=network))
