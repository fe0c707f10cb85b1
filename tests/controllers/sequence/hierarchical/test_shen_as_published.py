import numpy as np
import pytest

import cosim
from benchmarks.sequence import changed, order
from controllers.sequence.hierarchical.published.binaries import ByListing, ByMilp
from controllers.sequence.problem import SequenceProblem
from cosim.studies.sequence import SequenceStudy
from feeders.scenario.scenario import load_scenario


def test_the_printed_thresholds_end_it_while_load_is_still_shed(built_in):
    result = built_in("node44-zone1-a", as_published=True)
    assert result.converged and result.holds and len(result.attempts) == 1
    assert result.residuals.primal[-1] ** 2 <= 0.001 < result.residuals.primal[0] ** 2
    assert result.details["costs"]["shedding"] > 1


@pytest.mark.slow
def test_with_tight_thresholds_it_finds_the_best_dispatch_of_its_sequence():
    settings = {"tuning": False, "epsilon_1": 1e-7, "epsilon_2": 1e-7}
    result = cosim.run("node44-zone1-a", as_published=True, settings=settings)
    given = changed("node44-zone1-a", operations=order(result).split())
    assert result.converged and result.holds
    assert result.objective == pytest.approx(cosim.run(given).objective, rel=2e-4)


def test_both_ways_to_solve_31_agree():
    case = SequenceStudy(load_scenario("node44-zone1-a").model_copy(update={"steps": 5}), None).case
    schedule = SequenceProblem(case).schedule
    listing, milp = ByListing(schedule), ByMilp(schedule)
    for cost in np.random.default_rng(0).normal(size=(3, 5, 12 + 3 * 15)):
        assert listing.cheapest(cost, 60) == pytest.approx(milp.cheapest(cost, 60))
