from itertools import combinations

import numpy as np
import pytest
from report_samples import changed, random_parents, tree_layout

from cosim.report.drawing.placement import SIZE, place


def points_of(layout, ties=()):
    placement = place(layout, ties)
    return placement.x + 1j * placement.y


def meet(one, other):
    """Whether an end of one segment lies on the other, or they cross."""

    def side(start, end, point):
        return ((point - start) / (end - start)).imag

    def lies_on(point, start, end):
        along = (point - start) / (end - start)
        return abs(along.imag) < 1e-6 and 1e-6 < along.real < 1 - 1e-6

    pairs = ((one, other), (other, one))
    crossing = all(side(*a, b[0]) * side(*a, b[1]) < -1e-12 for a, b in pairs)
    return crossing or any(lies_on(point, *a) for a, b in pairs for point in b)


@pytest.mark.parametrize("seed", range(6))
def test_no_two_lines_of_a_computed_tree_cross_or_overlap(seed):
    layout = tree_layout(random_parents(120, seed))
    points = points_of(layout).tolist()
    segments = [(points[one], points[other]) for one, other in layout.branch_buses]
    assert len(set(points)) == len(points)
    assert not any(meet(*pair) for pair in combinations(segments, 2))


@pytest.mark.parametrize(
    "parents",
    [random_parents(20_000), list(range(19_999)), [0] * 200, [0], []],
    ids=["20,000 buses", "chain", "star", "two buses", "one bus"],
)
def test_every_bus_gets_a_place_on_the_drawing(parents):
    placement = place(tree_layout(parents))
    assert placement.is_schematic
    assert "not to scale" in placement.note
    assert min(placement.x.min(), placement.y.min()) >= 0
    assert max(placement.x.max(), placement.y.max()) == (SIZE if parents else 0)


def test_given_coordinates_keep_their_shape():
    placement = place(tree_layout([0, 1], [(100, 50), (300, 50), (300, 150)]))
    assert (placement.x.tolist(), placement.y.tolist()) == ([0, 1000, 1000], [0, 0, 500])
    assert placement.note == ""
    assert np.ravel(placement.of([(200, 100)])).tolist() == [500, 250]


def test_buses_between_known_ones_are_spread_and_the_rest_stay_near():
    layout = tree_layout([0, 1, 2, 3, 2], [(0, 0), None, None, None, (400, 0), None])
    points = points_of(layout)
    assert np.diff(points[:5]) == pytest.approx([250] * 4)
    assert 0 < abs(points[5] - points[2]) < 250
    assert "4 of 6" in place(layout).note


def test_a_stray_origin_does_not_shrink_the_feeder():
    far = [(1e6, 1e6), (1e6 + 100, 1e6), (0, 0), (1e6 + 300, 1e6)]
    assert points_of(tree_layout([0, 1, 2], far)).real == pytest.approx([0, 333, 667, 1000], abs=1)


@pytest.mark.parametrize("positions", [None, [(x, 0) for x in range(30)] + [None]])
def test_a_standby_source_is_drawn_beside_the_bus_that_it_feeds(positions):
    layout = changed(tree_layout([*range(29), 20], positions), source_buses=[0, 30])
    points = points_of(layout, ties={29})
    assert abs(points[30] - points[20]) < SIZE / 8


def test_a_tie_is_left_out_of_the_tree():
    radial = tree_layout([0, 1, 2, 3, 4])
    looped = changed(radial, branch_buses=[*radial.branch_buses, (0, 5)])
    assert (points_of(looped, ties={5}) == points_of(radial)).all()
    assert (points_of(looped) != points_of(radial)).any()


@pytest.mark.parametrize("positions", [None, [(0, 0), (1, 0), None, None]])
def test_parts_that_nothing_joins_are_drawn_apart(positions):
    layout = changed(tree_layout([0, 1, 2], positions), branch_buses=[(0, 1), (2, 3)])
    points = points_of(layout)
    assert points[2:].imag.max() < points[:2].imag.min()
