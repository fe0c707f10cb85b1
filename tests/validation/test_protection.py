"""The protection check, with explicit faults in plain OpenDSS as the judge of its currents."""

import numpy as np
import pytest
from operator_samples import ISOLATING, through, two_ties
from support import ROOT, plain_opendss

import cosim

RULE = {"limits": {"protection": True}}
BACK_FED_TAPS = dict.fromkeys(("reg4a", "reg4b", "reg4c"), 0)


def only(result):
    (found,) = result.violations
    assert found.rule == "protection"
    return found


def explicit_amps(folder, result, fault):
    """In the fault, and in the heaviest phase of the line that recloser B measures."""
    script = folder / "step.dss"
    script.write_text(result.scripts[0], encoding="utf-8")
    dss = plain_opendss(script, f"New Fault.f phases=1 {fault} r=1e-4", "Solve")
    for name in ("Fault.f", "Line.headb"):
        dss.Circuit.SetActiveElement(name)
        yield np.max(dss.CktElement.CurrentsMagAng()[::2])


@pytest.mark.parametrize(
    ("more", "kind", "fault"),
    [
        ("", "ground", "bus1=a4.1"),
        ("Edit Recloser.B phasetrip=1600 groundtrip=100", "phase-to-phase", "bus1=a4.1 bus2=a4.2"),
    ],
)
def test_a_blind_recloser(tmp_path, engine_name, more, kind, fault):
    scenario = two_ties(tmp_path, more, **RULE)
    result = cosim.validate(scenario, through("TieB"), engine=engine_name)
    found = only(result)
    assert found.element == "Recloser.b" and f"{kind} fault at bus.a4" in found.message.lower()
    in_fault, in_recloser = explicit_amps(tmp_path, result, fault)
    assert found.value == pytest.approx(in_fault, rel=0.01)
    assert found.value == pytest.approx(in_recloser, rel=0.04)  # which carries some load too
    assert cosim.validate(scenario, through("TieC"), engine=engine_name).holds


def test_a_generator_does_not_count_towards_the_least_fault_current(tmp_path):
    unit = (
        "New Generator.g bus1=a4 kv=12.47 kw=500 kva=3000\nNew Storage.s bus1=a4 kv=12.47\n"
        "New PVSystem.pv bus1=a2 kv=12.47 pmpp=500 kva=500"
    )
    amps = [
        only(cosim.validate(two_ties(tmp_path, more, **RULE), through("TieB"))).value
        for more in ("", unit)
    ]
    assert amps[1] == pytest.approx(amps[0], rel=1e-3)


@pytest.mark.parametrize(
    ("more", "limit"),
    [
        ("Edit Recloser.C phasetrip=50", 50),
        ("New Fuse.f monitoredobj=Line.LC ratedcurrent=25", 50),
        ("New Relay.r monitoredobj=Line.LC phasecurve=mod_inv phasetrip=50", 50),
        ("Edit Recloser.C groundtrip=20\nNew Load.one bus1=a4.1 phases=1 kv=7.2 kw=200", 20),
    ],
)
def test_load_beyond_a_pickup(tmp_path, more, limit):
    found = only(cosim.validate(two_ties(tmp_path, more, **RULE), through("TieC")))
    assert found.value > found.limit == limit and "would trip" in found.message


def test_a_device_that_is_fed_backwards(tmp_path):
    more = (
        "Edit Line.TieC bus2=a4\nNew Load.a3 bus1=a3 kv=12.47 kw=100 pf=1\n"
        "New Recloser.mid monitoredobj=Line.LEnd phasetrip=300"
    )
    found = only(cosim.validate(two_ties(tmp_path, more, **RULE), through("TieC")))
    assert found.element == "Recloser.mid" and "fed backwards" in found.message
    assert found.value == pytest.approx(4.6, abs=0.2)


@pytest.mark.parametrize(
    "more",
    [
        "New Fuse.end monitoredobj=Line.LEnd ratedcurrent=100",  # the far end is now its zone
        "Edit Recloser.B phasetrip=1",  # unset
        "Edit Recloser.B phasetrip=400\nNew Relay.v monitoredobj=Line.LB type=47 phasetrip=9000",
        # A fault behind a service transformer is its own fuse's to clear.
        "Edit Recloser.B phasetrip=400\nNew Transformer.t buses=[a4 low] kvs=[12.47 0.48] "
        "kvas=[10 10]\nNew Load.low bus1=low kv=0.48 kw=1",
    ],
)
def test_what_is_no_finding(tmp_path, more):
    assert cosim.validate(two_ties(tmp_path, more, **RULE), through("TieB")).holds


def test_only_what_is_worse_than_in_the_intact_feeder_counts(tmp_path):
    scenario = two_ties(tmp_path, "Edit Recloser.B phasetrip=9000", **RULE)
    assert cosim.validate(scenario, {"steps": [{"switches": ISOLATING}]}).holds
    assert only(cosim.validate(scenario, through("TieB"))).limit == 9000


def test_the_least_fault_of_a_branched_unbalanced_zone(tmp_path):
    """IEEE 123 with one relay at its head: no node of the primary draws less than it reports."""
    master = tmp_path / "Master.dss"
    relay = "New Relay.head monitoredobj=Line.l115 phasetrip=900"
    master.write_text(f'Redirect "{ROOT / "feeders" / "data" / "ieee123.dss"}"\n{relay}')
    plan = {"steps": [{"switches": {"sw4": "open", "sw7": "closed"}, "taps": BACK_FED_TAPS}]}
    result = cosim.validate(master, plan)
    (duty,) = result.protection
    (tmp_path / "step.dss").write_text(result.scripts[0], encoding="utf-8")
    dss = plain_opendss(tmp_path / "step.dss", "Set controlmode=off loadmodel=admittance")
    dss.Text.Command("New Fault.f phases=1 bus1=1.1 r=1e-4")
    amps = {}
    for node in (each for each in dss.Circuit.AllNodeNames() if not each.startswith("610.")):
        dss.Text.Commands([f"Edit Fault.f bus1={node}", "Solve"])
        dss.Circuit.SetActiveElement("Fault.f")
        amps[node] = dss.CktElement.CurrentsMagAng()[0]
    weakest = min(amps, key=amps.get)
    assert (duty.fault_kind, duty.fault_bus) == ("ground", weakest.partition(".")[0])
    assert duty.fault_a == pytest.approx(amps[weakest], rel=1e-3)
