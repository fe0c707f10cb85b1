"""NC-ADMM's rounding, on one agent whose programme is small enough to solve by hand."""

import numpy as np
import pytest

from controllers.model.program import Builder, Role, sparse
from controllers.pickup.nc_admm.rounding import Rounding
from controllers.solvers import highs
from controllers.solvers.central import amended

DEVICES = (Role.SETTING, Role.PICKUP)


def loads(builder, sizes):
    bus = np.zeros(len(sizes), dtype=int)
    return builder.variables(Role.PICKUP, bus, 0, 1, cost=-np.array(sizes), size=sizes)


def limit(builder, terms, **limits):
    rows = [(sparse([(0, n, v) for n, v in enumerate(f)], (1, len(f))), x) for f, x in terms]
    builder.rows(np.zeros(1, dtype=int), rows, **limits)


def relaxed(program, rounding):
    variables = program.variables
    lower, upper = rounding.bounds(variables.lower, variables.upper)
    pulled = amended(program, lower=lower, upper=upper, cost=variables.cost - rounding.pull)
    return highs.solve(pulled, gap=0, seconds=10, integer=np.zeros(len(variables), dtype=bool)).x


def driven(program, roles, x=None, seed=0):
    """The whole values, and the rounding that reached them."""
    rounding = Rounding(program.variables, np.ones(len(program.variables), dtype=bool), (seed,))
    x = relaxed(program, rounding) if x is None else np.array(x, dtype=float)
    for _ in range(12):
        if not rounding.fractions(roles, x):
            rounding.lock(roles, x)
            assert program.excess(rounding.locked).max() < 1e-6
            return rounding.locked.copy(), rounding
        rounding.review(roles, x)
        x = relaxed(program, rounding)
    raise AssertionError(f"still {x}")


def equal_loads(sizes, supply):
    builder = Builder(1)
    limit(builder, [(sizes, loads(builder, sizes))], upper=supply)
    return builder.build()


@pytest.mark.parametrize("seed", range(5))
def test_equal_loads_at_one_fraction_are_told_apart_and_fill_the_supply(seed):
    whole, _ = driven(equal_loads([1.0] * 20, 8.5), DEVICES, [8.5 / 20] * 20, seed)
    assert whole.sum() == 8


def test_the_seed_chooses_among_equal_loads():
    program, x = equal_loads([1.0] * 20, 8.5), [8.5 / 20] * 20
    first, again, other = (driven(program, DEVICES, x, seed)[0].tolist() for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize("seed", range(5))
def test_a_load_that_does_not_fit_is_dropped(seed):
    whole, _ = driven(equal_loads([10.0, 3.0, 3.0], 9), DEVICES, [0.3, 1, 1], seed)
    assert whole.tolist() == [0, 1, 1]


@pytest.mark.parametrize(("highest", "tap"), [(16, 8), (7.8, 7)])
def test_a_tap_goes_to_its_nearest_value_or_else_the_other_way(highest, tap):
    builder = Builder(1)
    taps = builder.variables(Role.SETTING, np.zeros(1, dtype=int), -16, 16, size=1e-3)
    limit(builder, [([1.0], taps)], lower=5, upper=highest)
    assert driven(builder.build(), DEVICES, [7.7])[0].tolist() == [tap]


def test_a_tap_gives_way_where_dropping_a_load_lifts_the_voltage_too_far():
    builder = Builder(1)
    taps = builder.variables(Role.SETTING, np.zeros(1, dtype=int), -16, 16, size=1e-3)
    share = loads(builder, [1.0])
    limit(builder, [([1.0], share)], upper=0.6)
    limit(builder, [([1.0], taps), ([-1.0], share)], lower=5, upper=7.5)
    assert driven(builder.build(), DEVICES, [8, 0.6])[0].tolist() == [7, 0]


def test_one_of_two_half_closed_ties_closes():
    builder = Builder(1)
    ties = builder.variables(Role.TOPOLOGY, np.zeros(2, dtype=int), 0, 1)
    limit(builder, [([1.0, 1.0], ties)], lower=1, upper=1)
    assert sorted(driven(builder.build(), (Role.TOPOLOGY,), [0.5, 0.5])[0]) == [0, 1]


@pytest.mark.parametrize("seed", range(5))
def test_every_step_closes_the_same_one_of_two_equal_ties(seed):
    builder = Builder(3)
    ties = builder.variables(Role.TOPOLOGY, np.zeros(2, dtype=int), 0, 1)
    limit(builder, [([1.0, 1.0], ties)], lower=1, upper=1)
    whole, _ = driven(builder.build(), (Role.TOPOLOGY,), [0.5] * 6, seed)
    assert whole[ties].tolist() in ([[0, 1]] * 3, [[1, 0]] * 3)


def test_after_a_correction_the_same_loads_stay_on():
    program = equal_loads([1.0] * 20, 8)
    whole, rounding = driven(program, DEVICES, [0.4] * 20)
    rounding.release(DEVICES)
    assert np.isnan(rounding.locked).all()
    assert relaxed(program, rounding) == pytest.approx(whole)
