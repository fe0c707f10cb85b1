"""Feeders as users really have them."""

from pathlib import Path

import pytest
from support import RESTORING, TIE, files_under, two_legs, two_legs_text

import cosim
from feeders import files
from feeders.opendss import script


@pytest.fixture(params=["dss-extensions", pytest.param("epri", marks=pytest.mark.slow)])
def engine_name(request):
    """Each start of EPRI's engine takes a second."""
    if request.param == "epri":
        pytest.importorskip("py_dss_interface")
    return request.param


def restore(master, **options):
    result = cosim.run(master, faults=["LA1"], **options)
    assert result.holds and result.converged
    return result


def assert_as_clean(result):
    assert result.served_kw == pytest.approx(1250, abs=0.1)
    assert result.plan.steps[0].switches["Line.tie"] == "closed"


@pytest.mark.parametrize(
    "tie",
    [
        f"{TIE}\nOpen Line.tie 2",
        f"{TIE} enabled=no",
        f"{TIE}\nNew SwtControl.t switchedobj=Line.tie switchedterm=1 normal=open action=open",
        TIE.replace("bus2=b4", "bus2=b4_OPEN"),
        "New Line.tie bus1=a4 bus2=b4 r1=0 x1=0 r0=0 x0=0 c1=0 c0=0\nOpen Line.tie 1",
    ],
    ids=["open", "disabled", "control", "dummy bus", "zero impedance"],
)
def test_each_way_of_declaring_a_tie(tmp_path, tie, engine_name):
    assert_as_clean(restore(two_legs(tmp_path, tie), engine=engine_name))


@pytest.mark.parametrize(
    ("more", "extra_kw"),
    [
        ("New Load.d bus1=b4.2.3 phases=1 conn=delta kv=12.47 kw=300 kvar=90", 300),
        (
            "New Transformer.t buses=[b4 low] conns=[delta wye] kvs=[12.47 4.16] kvas=[900 900]\n"
            "New Load.low bus1=low.1 phases=1 kv=2.4 kw=100",
            100,
        ),
        (
            "New Transformer.t phases=1 windings=3 buses=[b4.1 s.1.0 s.0.2] kvs=[7.2 .12 .12] "
            "kvas=[50 50 50] xhl=2 xht=2 xlt=1.4\nNew Load.s bus1=s.1.2 phases=2 kv=.208 kw=20",
            20,
        ),
        (
            "New AutoTrans.t buses=[b4 low] kvs=[12.47 4.16] kvas=[2000 2000] xhx=5\n"
            "New Load.low bus1=low kv=4.16 kw=300",
            300,
        ),
        ("New Capacitor.c bus1=b4 kv=12.47 cuf=10", 0),
        ("New Reactor.x bus1=b4 bus2=b5 x=2\nNew Load.b5 bus1=b5 kv=12.47 kw=200", 200),
        ("New Generator.g bus1=a4 kv=12.47 kw=100 kva=120 pf=1", 0),
        ("New Storage.s bus1=b4 kv=12.47 kwrated=100 kwhrated=400 state=discharging", 0),
        ("New Vsource.two bus1=far basekv=12.47\nNew Load.far bus1=far kv=12.47 kw=70", 70),
    ],
    ids="delta-load delta-wye centre-tap auto farads reactor generator storage sources".split(),
)
def test_each_kind_of_element(tmp_path, more, extra_kw, engine_name):
    master = two_legs(tmp_path, more=more)
    result = restore(master, engine=engine_name)
    assert result.served_kw == pytest.approx(1250 + extra_kw, abs=0.1)
    assert cosim.inspect(master).max_voltage_error_pu < 2e-3
    assert ("Storage stays idle" in str(result)) == ("Storage" in more)


def test_loads_that_follow_the_voltage_are_named_and_corrected(tmp_path):
    master = two_legs(tmp_path, more="BatchEdit Load..* model=2")
    result = restore(master, supply_kw=[1270], controller="nc-admm")
    assert "Loads that follow the voltage" in str(result)
    assert result.attempts[0].violations == {"supply": 1}


def test_a_switch_can_be_added(tmp_path):
    master = two_legs(tmp_path, more="New Line.stub bus1=a2 bus2=a9 linecode=wire length=0.1")
    assert cosim.run(master, faults=["stub"]).served_kw == pytest.approx(1250, abs=0.1)
    assert cosim.run(master, faults=["stub"], switches=["stub"]).served_kw == pytest.approx(1650)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_folder_from_windows(tmp_path, encoding, engine_name):
    folder = tmp_path / "Réseau d'été"
    (folder / "Data Files").mkdir(parents=True)
    body = "! Größe\n" + two_legs_text().replace("Set voltagebases", "! ")
    (folder / "Data Files" / "MASTER.DSS").write_text(body, encoding=encoding, newline="\r\n")
    (folder / "run.dss").write_text(
        'Compile "data files\\master.dss"\nSet mode=daily number=24\nSolve\n'
        "Show voltages\nPlot circuit\nExport voltages\nSave circuit\n",
        encoding=encoding,
    )
    before, working = files_under(tmp_path), Path.cwd()
    folder.chmod(0o555)
    assert_as_clean(restore(folder / "run.dss", engine=engine_name))
    assert files_under(tmp_path) == before
    assert Path.cwd() == working


@pytest.mark.parametrize("kv", ["11", "13.2"])
def test_missing_voltage_bases_follow_the_source(tmp_path, kv):
    text = two_legs_text().replace("12.47", kv).replace("kv=7.2", f"kv={float(kv) / 3**0.5}")
    (tmp_path / "with.dss").write_text(text)
    (tmp_path / "without.dss").write_text(text.replace("Set voltagebases", "! "))
    given, missing = (cosim.inspect(tmp_path / name) for name in ("with.dss", "without.dss"))
    assert missing.v_max_pu == pytest.approx(given.v_max_pu) == pytest.approx(1.02, abs=1e-3)


@pytest.mark.parametrize(
    "more",
    [
        "Set mode=harmonics frequency=300",
        "Set loadmodel=admittance",
        "Set mode=yearly year=1",
        "New PVSystem.p bus1=b4 kv=12.47 kva=500 pmpp=500 irradiance=0.1 varfollowinverter=yes",
        "New Line.süd bus1=b4 bus2=mühle linecode=wire\nNew Loadshape.d npts=1 mult=(file=é.csv)",
    ],
)
def test_what_changes_nothing(tmp_path, more, engine_name):
    (tmp_path / "é.csv").write_text("1\n")
    assert_as_clean(restore(two_legs(tmp_path, more=more), engine=engine_name))


def test_a_line_with_a_fuse_at_one_end_is_not_fed_from_the_other(tmp_path):
    master = two_legs(tmp_path, more="New Fuse.f monitoredobj=Line.la2 monitoredterm=1")
    result = cosim.run(master, faults=["la2"])
    assert result.holds and result.served_kw == pytest.approx(1050, abs=0.1)


def test_a_feeder_of_one_bus(tmp_path):
    (tmp_path / "one.dss").write_text("New Circuit.c basekv=12.47\nNew Load.l bus1=sourcebus kw=9")
    assert cosim.run(tmp_path / "one.dss").served_kw == pytest.approx(9, abs=0.1)


def test_a_50_hz_feeder(tmp_path, engine_name):
    master = tmp_path / "fifty.dss"
    master.write_text(two_legs_text().replace("pu=1.02", "pu=1.02 frequency=50"))
    assert_as_clean(restore(master, engine=engine_name))


@pytest.mark.parametrize("verb", ["DOScmd", "dos", "FileEdit"])
def test_a_file_runs_no_shell_command(tmp_path, verb, engine_name, monkeypatch):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    master = two_legs(tmp_path, more=f"{verb} echo > {tmp_path / 'ran'}")
    result = restore(master, engine=engine_name)
    assert list(tmp_path.iterdir()) == [master]
    assert verb.lower() not in result.scripts[0].lower()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("New Line.x bus1=a1 bus2=q linecode=nothing", ["Master.dss, line 19", "nothing"]),
        ("Nwe Line.x", ["line 19", "not an OpenDSS command"]),
        ("Redirect gone.dss", ["line 19", "gone.dss"]),
        ("Redirect master.dss", ["redirects back"]),
        ("Edit Line.lb2 emergamps=-5", ["Line.lb2", "negative"]),
        ("Edit Load.b4 kw=nan", ["Load.b4", "not a finite number"]),
        ("New Generator.g bus1=b4 kw=nan", ["Generator.g", "not a finite number"]),
        ("New Capacitor.c bus1=b4 kvar=nan", ["Capacitor.c", "not a finite number"]),
        ("Edit Line.lb2 length=nan", ["Line.lb2"]),
        ("New Load.b4 bus1=b2 kv=12.47 kw=1", ["line 19", "b4"]),
        ("Edit Load.b4 kw=1e6 vminpu=0 vlowpu=0", ["does not solve", "Load.b4"]),
        ("New Generator.g bus1=b4 usermodel=gone.so", ["line 19", "external libraries"]),
        ("New Generator.g bus1=b4\n~ U=gone.so", ["line 20", "external libraries"]),
        ("New Generator.g bus1=b4\nGenerator.g.sha=gone.so", ["external libraries"]),
        ("New Generator.g bus1=b4 d=1 gone.so", ["name the property"]),
        ("var @g=Storage.s\nNew @g bus1=b4 dyna=gone.so", ["external libraries"]),
        ("Set laodmult=2", ["line 19", "did you mean loadmult?"]),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, more, words):
    for use in (cosim.inspect, cosim.run):
        with pytest.raises(cosim.InputError) as refusal:
            use(two_legs(tmp_path, more=more))
        assert all(word in str(refusal.value) for word in words), refusal.value


def test_a_loop_through_switches_is_named_and_allowed(tmp_path):
    master = two_legs(tmp_path, TIE)
    assert "complete a loop" in str(cosim.inspect(master))
    assert "The linear model is radial" in str(cosim.inspect(master))
    result = cosim.run(master)
    assert result.holds and not result.steps[0].switched


def test_loads_dead_from_the_start_are_named(tmp_path):
    lone = (
        "New Load.lost bus1=nowhere kv=12.47 kw=10\nNew Capacitor.c bus1=away kv=12.47 kvar=10\n"
        "New Generator.g bus1=off kv=12.47 kw=10"
    )
    master = two_legs(tmp_path, more=lone)
    assert "Load.lost" in str(cosim.inspect(master))
    result = restore(master)
    assert "Load.lost" in str(result)
    assert_as_clean(result)


def test_limits_are_refused_at_once(tmp_path, monkeypatch):
    for depth in range(script.MAX_NESTING + 1):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss")
    with pytest.raises(cosim.InputError, match="nested deeper"):
        cosim.inspect(tmp_path / "0.dss")
    with (tmp_path / "huge.dss").open("wb") as huge:
        huge.truncate(files.MAX_FILE_BYTES + 1)
    with pytest.raises(cosim.InputError, match="larger than the limit"):
        cosim.inspect(tmp_path / "huge.dss")
    with pytest.raises(cosim.InputError, match="200"):
        cosim.run("ieee123", supply_kw=[100] * 201)
    with pytest.raises(cosim.InputError, match="use fewer steps"):
        cosim.run(two_legs(tmp_path), supply_kw=[100] * 200, controller="nc-admm")
    monkeypatch.setattr("feeders.opendss.reading.compiling.MAX_BUSES", 5)
    with pytest.raises(cosim.InputError, match="more buses than the limit"):
        cosim.inspect(two_legs(tmp_path))


def test_epri_stays_quiet(tmp_path, capfd):
    pytest.importorskip("py_dss_interface")
    plan = {"steps": [{"switches": RESTORING}]}
    result = cosim.validate(two_legs(tmp_path), plan, faults=["la1"], engine="epri")
    assert "EPRI" in result.versions["opendss"]
    assert capfd.readouterr() == ("", "")


def test_a_file_writes_nothing_elsewhere(tmp_path, engine_name):
    out = tmp_path / "out"
    more = (
        "New Loadshape.s npts=1 mult=[1] action=dblsave\n"
        "New Generator.g bus1=b4 kw=1 debugtrace=yes\n"
        f"New EnergyMeter.m Line.head 1\nSet datapath={tmp_path} demandinterval=yes recorder=yes\n"
        f"CalcV\nSolve\nExport voltages {out}\nSave circuit dir={out}\nDistribute kw=1 file={out}\n"
        f"Rephase startline=lb2 phase=1 script={out}\nSolve mode=autoadd\nDump debug"
    )
    master = two_legs(tmp_path, more=more)
    assert cosim.validate(master, {"steps": [{}]}, engine=engine_name).holds
    assert list(tmp_path.iterdir()) == [master]
