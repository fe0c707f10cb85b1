"""When the loop of corrections stops, and which plan it returns. OpenDSS replays every plan."""

import pytest
from support import RESTORING, two_legs

from controllers.agents.context import Context, Effort
from controllers.base import Proposal
from cosim.studies.arguments import resolve_scenario
from cosim.studies.feeder import FeederStudy
from cosim.studies.loop import MOST_ROUNDS, plan_and_correct
from feeders.errors import NoPlanError
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import Plan, PlanStep, Prediction

ISOLATING = RESTORING | {"tie": "open"}


def offer(switches, objective, converged=True, source_kw=None, **more):
    """With `source_kw`, its model is far off."""
    prediction = None if source_kw is None else Prediction(source_kw=source_kw)
    plan = Plan(steps=[PlanStep(switches=switches, prediction=prediction)])
    return Proposal(plan, objective, converged, **more)


FAILS, LITTLE, MUCH = offer({}, 2000), offer(ISOLATING, 650), offer(RESTORING, 1250)
UNSETTLED = offer(RESTORING, 1250, source_kw=1)


class Scripted:
    def __init__(self, *script):
        self.script, self.effort, self.corrections = iter(script), Effort(), 0

    def propose(self):
        if isinstance(item := next(self.script), BaseException):
            raise item
        return item

    def correct(self, settings, states):
        self.corrections += 1


class Started(Scripted):
    def __init__(self, search, *script):
        super().__init__(*script)
        self.search, self.start = Scripted(*search), None

    def searcher(self):
        return self.search

    def start_from(self, found, settings, states):
        self.start = found


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with open_engine() as engine:
        master = two_legs(tmp_path_factory.mktemp("loop"))
        study = FeederStudy(resolve_scenario(master, ["la1"]), engine)

        def loop(controller, repair=True, **context):
            return plan_and_correct(controller, study.replay, Context(**context), repair)

        yield loop


@pytest.mark.parametrize(
    ("script", "ending", "chosen"),
    [
        ([FAILS, UNSETTLED, MUCH], "settled", 2),
        ([UNSETTLED, LITTLE], "settled", 0),  # AC bears the earlier plan's lead out
        ([offer(RESTORING, 1400, source_kw=1), MUCH], "settled", 1),  # here it does not
        ([UNSETTLED, FAILS, UNSETTLED], "no gain", 2),
        ([*[FAILS] * 5, UNSETTLED], "no gain", 5),
        ([UNSETTLED, *[offer({}, 2000, converged=False)] * 3], "not converged", 0),
        ([FAILS] * MOST_ROUNDS, "round limit", MOST_ROUNDS - 1),
        ([UNSETTLED, FAILS, NoPlanError("none")], "no further plan", 0),
        ([UNSETTLED, FAILS, KeyboardInterrupt()], "interrupted", 0),
    ],
)
def test_each_ending(run, script, ending, chosen):
    outcome = run(Scripted(*script))
    assert outcome.ending == ending and outcome.chosen is outcome.rounds[chosen]
    assert len(outcome.rounds) == sum(isinstance(each, Proposal) for each in script)


def test_without_repair_or_time_nothing_is_corrected(run):
    for options, ending in (({"repair": False}, "first plan"), ({"deadline": 0}, "time limit")):
        outcome = run(controller := Scripted(FAILS, MUCH), **options)
        assert (outcome.ending, len(outcome.rounds), controller.corrections) == (ending, 1, 0)


def test_with_no_plan_at_all_the_error_passes_on(run):
    with pytest.raises(NoPlanError):
        run(Scripted(NoPlanError("none")))


def test_a_search_that_held_is_kept_but_is_not_called_converged(run):
    own = offer({}, 2000, bound=2100)
    outcome = run(controller := Started([FAILS, LITTLE], own, NoPlanError("none")))
    found = outcome.chosen.proposal
    assert controller.start is LITTLE
    assert (found.plan, found.converged, found.bound) == (LITTLE.plan, False, 2100)


@pytest.mark.parametrize("search", [[NoPlanError("none")], [FAILS, NoPlanError("none")]])
def test_a_search_that_failed_is_no_start(run, search):
    outcome = run(controller := Started(search, MUCH))
    assert controller.start is None and outcome.chosen.proposal is MUCH
