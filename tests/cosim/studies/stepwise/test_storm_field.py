import numpy as np
import pytest
from storm_samples import event, scenario, study, timetable, write_feeder

from cosim.studies.stepwise.field import Field
from feeders.storm.situation import BLOCKED_MIN


def field_of(folder, placed=True, **storm):
    return Field(study(scenario(write_feeder(folder, placed=placed), **storm)).story, 10)


def work(field, steps):
    for _ in range(steps):
        field.advance()
    return timetable(field.crews()[0])


def test_a_crew_drives_and_repairs_across_steps(tmp_path):
    field = field_of(tmp_path)
    field.order({"red": ["trunk", "side"]})
    field.advance()
    assert field.situation().under_repair == {"Line.l2": 5}
    assert [job.name for job in field.situation().jobs] == ["side"]
    assert work(field, 3) == [
        ("travel", "trunk", 0, 5),
        ("repair", "trunk", 5, 15),
        ("travel", "side", 15, 22.1),
        ("repair", "side", 22.1, 32.1),
    ]
    assert field.crews()[0].path == [(10, 0), (15, 0), (10, 5)]
    assert not field.unrepaired


def test_a_crew_is_redirected_from_where_it_is(tmp_path):
    field = field_of(tmp_path, depots=[{"name": "yard", "bus": "c"}])
    field.order({"red": ["trunk"]})
    field.advance()
    field.order({"red": ["side"]})
    assert work(field, 2)[:2] == [("travel", "trunk", 0, 10), ("travel", "side", 10, 21.2)]
    assert field.crews()[0].path == [(30, 0), (20, 0), (10, 5)]


@pytest.mark.parametrize(("at_min", "minutes", "end"), [(8, 4, 9), (12, 4, 12), (12, 20, 25)])
def test_a_changed_repair_time_counts_the_work_done(tmp_path, at_min, minutes, end):
    field = field_of(tmp_path, events=[event(at_min, "repair-time", "trunk", repair_min=minutes)])
    field.order({"red": ["trunk"]})
    assert work(field, 3)[-1] == ("repair", "trunk", 5, end)


def test_a_crew_waits_at_a_blocked_road(tmp_path):
    events = [event(2, "road-blocked", "trunk"), event(17, "road-open", "trunk")]
    field = field_of(tmp_path, events=events)
    assert field.situation().reach_min.tolist() == [[5, 5]]
    field.order({"red": ["trunk"]})
    field.advance()
    assert field.situation().reach_min[0, 0] == BLOCKED_MIN
    assert work(field, 2)[1:] == [("wait", "trunk", 5, 17), ("repair", "trunk", 17, 27)]


def test_a_new_damage_is_unknown_until_it_happens(tmp_path):
    field = field_of(tmp_path, events=[event(15, "new-damage", "late", line="l5", repair_min=5)])
    field.advance()
    assert field.situation().lines == ("Line.l2", "Line.l4")
    assert field.order({"red": ["late"]}) == ["late"]
    assert work(field, 1) == []
    assert field.situation().lines[-1] == "Line.l5"


def test_a_table_chains_its_times_and_lets_a_crew_turn_back(tmp_path):
    table = {"yard": {"trunk": 30, "side": 4}, "side": {"yard": 6}}
    field = field_of(tmp_path, placed=False, travel_min=table, depots=[{"name": "yard"}])
    assert field.situation().between_min.tolist() == [[0, 34], [36, 0]]
    field.order({"red": ["trunk"]})
    field.advance()
    assert field.situation().reach_min.tolist() == [[20, 14]]
    assert field.crews()[0].path == []


def test_the_map_scale_follows_from_the_line_lengths(tmp_path):
    field = field_of(tmp_path, km_per_unit=None)
    assert np.allclose(field.situation().reach_min, 1)  # 0.5 km at 30 km/h
