import numpy as np
import pytest

from feeders.case import feeder_script
from feeders.data.recipes import ieee123, node44, node948
from feeders.errors import InputError
from feeders.opendss.reading.loading import load_circuit
from feeders.scenario import catalogue

BUSES = """bus,kw,kvar,source_kv,generator_kw,capacitor_kvar,x,y
Sub,,,12.47,,,0,0
a,900,300,,,,1,0
b,,,,50,100,2,0
c,,,,,,,
"""
BRANCHES = """from,to,r_ohm,x_ohm,switch,amps,name
sub,a,1.5,2.5,,200,
a,b,0,0,closed,,
b,c,0.5,0.5,,,
c,sub,0,0,open,,tie
"""


def circuit_of(folder, buses=BUSES, branches=BRANCHES, encoding="utf-8"):
    (folder / "Buses.CSV").write_text(buses, encoding=encoding)
    (folder / "branches.csv").write_text(branches, encoding=encoding)
    return load_circuit(feeder_script(str(folder), folder))


def test_tables_become_a_three_phase_circuit(tmp_path):
    network = circuit_of(tmp_path).network
    assert len(network.nodes) == 12
    switches = {each.name: each.normally_closed for each in network.switches}
    assert switches == {"Line.a-b": True, "Line.tie": False}
    assert [each.emergency_amps for each in network.branches[:2]] == [200, np.inf]
    (unit,), (bank,) = network.generators, network.capacitors
    assert (unit.max_kw, unit.max_kvar, bank.kvar) == (50, 0, 100)
    assert [bus.position for bus in network.buses] == [(1, 0), (2, 0), None, (0, 0)]


def test_voltage_is_that_of_the_two_bus_formula(tmp_path):
    buses = "bus,kw,kvar,source_kv,source_pu\n1,0,0,12.47,1.02\n2,9000,3000,,\n"
    circuit = circuit_of(tmp_path, buses, "from,to,r_ohm,x_ohm\n1,2,1.5,2.5\n")
    half = (1.02 * 12.47) ** 2 / 2 - (9 * 1.5 + 3 * 2.5)
    kv = (half + (half**2 - (9**2 + 3**2) * (1.5**2 + 2.5**2)) ** 0.5) ** 0.5
    assert kv / 12.47 < 0.9  # where OpenDSS's default load would have turned into an impedance
    assert circuit.intact.magnitudes_pu[3:] == pytest.approx(kv / 12.47, abs=1e-5)


def test_a_european_spreadsheet_reads_alike(tmp_path):
    plain = circuit_of(tmp_path).intact.voltages_pu
    saved = ("My feeder\n\n" + t.replace(",", ";").replace(".", ",") for t in (BUSES, BRANCHES))
    assert circuit_of(tmp_path, *saved, encoding="utf-16").intact.voltages_pu == pytest.approx(
        plain
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("b,c,0.5", "b,cc,0.5", "line 4: to: the bus table has no bus cc; did you mean c?"),
        ("b,c,0.5", "b,b,0.5", "starts and ends at bus b"),
        ("1.5,2.5", "-1.5,2.5", "r_ohm: it cannot be negative"),
        ("1.5,2.5", "1.5,", "x_ohm: this cell is empty"),
        ("closed", "yes", "write closed, open or nothing, not yes"),
        (",tie", ",a-b", "already called a-b"),
        (",tie", ',t" enabled=no', "is no OpenDSS name"),
        ("12.47", "", "no bus is a source"),
        ("12.47", "12470", "is not between 0.1 and 1,000 kV"),
        ("c,,,,", "c,,,4.16,", "join this source to one of 12.47 kV"),
        ("c,,,,,,,", "c,,,,,,,\nTotal,900,300,12.47,,,,", "no branch starts or ends at bus total"),
        ("c,,,,,,,", "c,,,,,,,\nA,5,,,,,,", "bus a already has a row"),
        ("bus,kw", "bus,mw", "the header has no column kw"),
    ],
)
def test_bad_tables_get_one_sentence(tmp_path, old, new, words):
    with pytest.raises(InputError) as error:
        circuit_of(tmp_path, BUSES.replace(old, new), BRANCHES.replace(old, new))
    assert words in str(error.value)


def test_a_part_that_no_source_can_reach_is_refused(tmp_path):
    with pytest.raises(InputError, match="no branches lead from a source to bus d"):
        circuit_of(tmp_path, BUSES + "d,5\ne,5\n", BRANCHES + "d,e,1,1\n")


def test_a_folder_without_tables_says_what_it_needs(tmp_path):
    with pytest.raises(InputError, match=r"has no buses\.csv"):
        feeder_script(str(tmp_path), tmp_path)


@pytest.mark.parametrize(
    ("name", "recipe"),
    [
        ("node44-shen", node44.shen),
        ("node44-lopez", node44.lopez),
        ("ieee123-two-source", ieee123.two_sources),
        ("node948-synthetic", node948.stand_in),
    ],
)
def test_built_in_tables_are_what_their_recipes_write(tmp_path, name, recipe):
    recipe().write(tmp_path)
    for table in ("buses.csv", "branches.csv"):
        assert (tmp_path / table).read_text() == (catalogue.feeder_file(name) / table).read_text()


def test_the_stand_in_has_the_published_counts_with_any_seed(tmp_path):
    node948.stand_in(seed=1).write(tmp_path)
    circuit = load_circuit(feeder_script(str(tmp_path), tmp_path))
    network = circuit.network
    load_zones = circuit.bus_zone.max() + 1 - len(network.sources)
    assert (len(network.buses), load_zones, len(network.switches)) == (948, 85, 95)
    assert sorted(each.max_kw for each in network.generators) == [20] * 3 + [50] * 6
