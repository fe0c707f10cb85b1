"""The HiGHS wrapper: its outcomes, lazy rows, tie-breaking and starting solutions."""

import numpy as np
import pytest
import scipy.sparse as sp

from controllers.model.program import Builder, Role
from controllers.solvers import highs
from controllers.solvers.central import amended
from controllers.solvers.highs import Status


def knapsack(most_kw=10.0, role=Role.PICKUP):
    """Loads of 6, 5 and 5 kW under a lazy limit. The first has the most weight for each kW."""
    builder = Builder(1)
    loads = builder.variables(role, np.zeros(3, int), 0, 1, cost=[-7, -5, -5])
    builder.rows(np.zeros(1, int), [(sp.csr_array([[6, 5, 5]]), loads)], upper=most_kw, lazy=True)
    builder.constant = 17
    return builder.build()


@pytest.mark.parametrize(("role", "cost"), [(Role.PICKUP, 7), (Role.SHARE, 6)])
def test_a_lazy_row_joins_and_the_bound_has_the_constant(role, cost):
    program = knapsack(role=role)
    found = highs.solve(program, gap=0, seconds=10, guess=np.zeros(3))
    assert found.status is Status.OPTIMAL
    assert [program.cost_of(found.x), found.bound] == pytest.approx([cost, cost])


@pytest.mark.parametrize("role", [Role.PICKUP, Role.SHARE])
def test_infeasible_and_out_of_time_stay_distinct(role):
    impossible = highs.solve(knapsack(-1, role), gap=0, seconds=10)
    late = highs.solve(knapsack(role=role), gap=0, seconds=0)
    assert (impossible.status, late.status) == (Status.INFEASIBLE, Status.TIME_LIMIT)
    assert impossible.x is None and late.x is None


@pytest.mark.parametrize("point", [[0, 1, 0], [0, 0, 1], [0, 0.3, 0.7]])
def test_among_equal_solutions_the_nearest_is_taken(point):
    program = amended(knapsack(5, Role.SHARE), upper=np.array([0.0, 1, 1]))
    found = highs.solve(program, gap=0, seconds=10, near=(np.array(point), np.full(3, 0.01)))
    assert found.x == pytest.approx(point)


def test_a_start_is_improved_on_or_kept_only_if_it_is_feasible():
    def solved(start, seconds):
        return highs.solve(knapsack(), gap=0, seconds=seconds, start=np.array(start, float))

    assert solved([1, 0, 0], 10).x.tolist() == solved([1, 1, 1], 10).x.tolist() == [0, 1, 1]
    assert solved([1, 0, 0], 0).x.tolist() == [1, 0, 0]
    assert solved([1, 1, 1], 0).x is None


def test_the_search_itself_begins_from_the_start():
    """A market split, in which HiGHS finds no solution by itself within one node."""
    random = np.random.default_rng(0)
    matrix, planted = random.integers(0, 100, (6, 50)), random.integers(0, 2, 50) * 1.0
    builder = Builder(1)
    x = builder.variables(Role.PICKUP, np.zeros(50, int), 0, 1, cost=1)
    builder.equations(np.zeros(6, int), [(sp.csr_array(matrix), x)], matrix @ planted)
    solver = highs.Highs(builder.build(), highs.LazyRule(1e-6), {"mip_max_nodes": 1})
    solver.take_in(np.arange(6))
    alone, started = (solver.branch(np.ones(50, bool), start=each) for each in (None, planted))
    assert alone.status is Status.TIME_LIMIT and alone.x is None
    assert started.x == pytest.approx(planted)
