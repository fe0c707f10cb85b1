import pytest
from storm_samples import STORM, event, scenario, write_feeder

import cosim
from feeders.data import storms
from feeders.scenario import catalogue
from feeders.scenario.scenario import load_scenario

TRUNK = STORM["damages"][0]


def unit(**keys):
    return {"generators": [{"name": "dg", "bus": "c", "kw": 100} | keys]}


@pytest.mark.parametrize(
    ("storm", "words"),
    [
        ({"crews": [{"name": "red"}]}, "crews[1].depot: this key is required"),
        ({"crews": [{"name": "red", "depot": "yrd"}]}, "depot for crew red; did you mean yard?"),
        ({"depots": []}, "no such depot for crew red"),
        ({"crews": []}, "storm.crews"),
        ({"crews": 2 * STORM["crews"]}, "two crews have this name"),
        ({"depots": [{"name": "yard"}]}, "it names no bus"),
        ({"depots": [{"name": "yard", "bus": "srcc"}]}, "no such bus; did you mean src?"),
        ({"damages": []}, "nothing to repair"),
        ({"damages": [TRUNK | {"line": "Line.l22"}]}, "no such line; did you mean Line.l2?"),
        ({"damages": [TRUNK, TRUNK | {"name": "again"}]}, "this line is damaged twice"),
        ({"damages": [TRUNK | {"name": "Yard"}]}, "two depots or damages have this name"),
        ({"damages": [TRUNK | {"repair_min": 5000}]}, "cannot be repaired before minute 5,005"),
        ({"travel_min": {"yard": {"trunk": 5}}}, "side: no crew can ever reach it"),
        ({"travel_min": {"yard": {"trunc": 5}}}, "did you mean trunk?"),
        ({"events": [event(3, "road-blocked", "side")]}, "never opens again"),
        ({"events": [event(3, "road-open", "sid")]}, "no such damage; did you mean side?"),
        ({"events": [event(3, "repair-time", "side")]}, "a repair-time event needs repair_min"),
        (
            {
                "events": [
                    event(9, "new-damage", "late", line="l5", repair_min=5),
                    event(3, "repair-time", "late", repair_min=2),
                ]
            },
            "it has not happened by minute 3",
        ),
        ({"window_min": 25}, "whole times step_min"),
        ({"load_costs": {"Load.zz": 2}}, "storm.load_costs: Load.zz: the feeder has no such load"),
        (unit(bus="f.1"), "the bus has only the phases 2"),
        (unit(bus="c.1.2"), "one phase or all three"),
        (unit(name="my dg"), "only letters"),
        (unit(kw=None), "needs bus and kw"),
        (unit(kw=None, bus=None), "no such generator"),
    ],
)
def test_bad_input_gets_one_sentence(tmp_path, storm, words):
    with pytest.raises(cosim.InputError) as error:
        cosim.run(scenario(write_feeder(tmp_path), **storm))
    assert words in str(error.value)


def test_a_feeder_without_coordinates_needs_a_table(tmp_path):
    with pytest.raises(cosim.InputError, match=r"no coordinates, and storm\.travel_min"):
        cosim.run(scenario(write_feeder(tmp_path, placed=False)))


@pytest.mark.parametrize("keys", [{"faults": ["l1"]}, {"supply": {"kw": [5]}}, {"steps": 3}])
def test_keys_of_other_problems_are_refused(tmp_path, keys):
    with pytest.raises(cosim.InputError, match="a storm does not take this key"):
        cosim.run(scenario(write_feeder(tmp_path)) | keys)


def test_the_built_in_storms_are_the_seeded_draws_of_table_one():
    network = storms.ieee123()
    for number, size in enumerate(storms.CASES, start=1):
        name = f"ieee123-storm-{number}"
        assert catalogue.scenario_file(name).read_text("utf-8") == storms.built_in(network, number)
        storm = load_scenario(name).storm
        kinds = [each.kind for each in storm.events]
        counts = map(kinds.count, ("repair-time", "road-blocked", "new-damage"))
        assert (len(storm.damages), len(storm.crews), len(storm.depots), *counts) == size
