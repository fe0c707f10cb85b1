"""Every feeder that other people wrote is inspected, and the plan that does nothing passes."""

import pytest
from support import plain_state

import cosim

SMALL = [
    "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee/34Bus/ieee34Mod1.dss",
    "ieee/34Bus/ieee34Mod2.dss",
    "ieee/34Bus/Run_IEEE34Mod1.dss",
    "ieee/34Bus/Run_IEEE34Mod2.dss",
    "ieee/123Bus/IEEE123Master.dss",
    "ieee/123Bus/IEEE123Switches.dss",
    "ieee/123Bus/Run_IEEE123Bus.DSS",
    "onm-ieee13/ieee13_feeder.dss",
    "smartds-p4u/Master.dss",
    "smartds-p4u/p4uhs0_4/Master.dss",
    *(f"smartds-p4u/p4uhs0_4/p4uhs0_4--p4udt{n}/Master.dss" for n in (0, 4, 6)),
    *(
        f"reconfiguration/{name}.dss"
        for name in "civanlar16 baran33 das70 zhang118 mantovani136".split()
    ),
]
LARGE = [
    "epri-ckt5/Master_ckt5.dss",
    "epri-ckt5/Run_ckt5.dss",
    "epri-m1/Master_NoPV.dss",
    "ieee/8500-Node/Master.dss",
    "ieee/8500-Node/Master-unbal.dss",
    "ieee/8500-Node/Run_8500Node.dss",
    "ieee/8500-Node/Run_8500Node_Unbal.dss",
    "ieee9500/Master-bal-initial-config.dss",
    "ieee9500/Master-unbal-initial-config.dss",
]
NO_SLACK = {"intact_slack_pu": 0, "intact_slack_pct": 0}


@pytest.mark.parametrize(
    "master", [*SMALL, *(pytest.param(e, marks=pytest.mark.slow) for e in LARGE)]
)
def test_doing_nothing_passes(others_feeders, tmp_path, master):
    found = cosim.inspect(others_feeders / master)
    assert not any("plain OpenDSS" in note for note in found.notes)
    assert found.max_voltage_error_pu < 0.08  # and so planning takes it

    scenario = {"feeder": str(others_feeders / master), "limits": NO_SLACK}
    result = cosim.validate(scenario, {"steps": [{}]})
    assert result.holds and result.served_kw == pytest.approx(found.served_kw, abs=0.01)
    (tmp_path / "step.dss").write_text(result.scripts[0], encoding="utf-8")
    assert plain_state(tmp_path / "step.dss").source_kw == pytest.approx(found.source_kw, abs=0.01)
