"""Feeders that other people wrote, as they wrote them."""

import pytest
from support import files_under

import cosim


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


# The master file, a fault, and the rated kW that switching can still reach.
CASES = [
    ("ieee/13Bus/IEEE13Nodeckt.dss", "Line.692675", 2453),
    ("ieee/123Bus/IEEE123Master.dss", "Line.L73", 2385),
    ("ieee/123Bus/IEEE123Switches.dss", "Line.L59", 2940),
    ("ieee/123Bus/Run_IEEE123Bus.DSS", "Line.L36", 2735),
    ("smartds-p4u/p4uhs0_4/Master.dss", "Line.recloser_disswitch(r:p4udt0-p4udt8)p4u_69", 1683),
    # A long back-feed must shed, behind a regulator whose tap gives almost exactly 1.05 pu.
    slow("ieee/123Bus/IEEE123Master.dss", "Line.Sw2", 3410),
    slow("ieee/34Bus/ieee34Mod1.dss", "Line.L17", 1459),
    slow("epri-ckt5/Master_ckt5.dss", "Line.mdv201_da_8_256_abc88675", 6720),
    slow("ieee/8500-Node/Master.dss", "Line.LN5503576-1", 7904),
    slow("ieee/8500-Node/Master-unbal.dss", "Line.LN5503576-1", 7904),
    slow("ieee/8500-Node/Run_8500Node.dss", "Line.LN5503576-1", 7904),
]


@pytest.mark.parametrize(("master", "fault", "reachable_kw"), CASES)
def test_it_is_inspected_and_restored(others_feeders, master, fault, reachable_kw):
    before = files_under(others_feeders)
    found = cosim.inspect(others_feeders / master)
    assert found.source_kw == pytest.approx(found.served_kw + found.losses_kw, rel=1e-3)
    assert found.max_voltage_error_pu < 0.08
    result = cosim.run(others_feeders / master, faults=[fault])
    assert result.holds and result.converged
    assert files_under(others_feeders) == before
    assert result.served_kw / reachable_kw > (0.99 if "8500" in master else 0.95)
