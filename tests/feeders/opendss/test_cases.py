"""Each case of cases.toml, whose heading describes the keys."""

import re
import tomllib
from pathlib import Path

import pytest
from support import (
    OPEN_TIE,
    RESTORING,
    files_under,
    plain_state,
    result_voltages_kv,
    two_legs_text,
)

import cosim

CASES = tomllib.loads(Path(__file__).with_name("cases.toml").read_text(encoding="utf-8"))
SHARED = CASES.pop("shared")
SEQUENCE_CONTROLLERS = ("hierarchical-admm", "nodal-admm")


def marks(case, engine):
    is_slow = engine == "epri" or any("controller" in each for each in case.get("run", ()))
    return [pytest.mark.slow] * is_slow


PARAMETERS = [
    pytest.param(case, engine, id=f"{name}-{engine}", marks=marks(case, engine))
    for name, case in CASES.items()
    for engine in case.get("engines", ["dss-extensions"])
]


def written(folder, case):
    text = two_legs_text(case.get("tie", OPEN_TIE), case.get("more", "")) + case.get("after", "")
    text = re.sub(r"\{(\w+)\}", lambda name: SHARED[name[1]], case.get("text", text))
    folder = folder / case.get("folder", "feeder")
    folder.mkdir()
    for name, content in {"Master.dss": text, **case.get("files", {})}.items():
        (folder / name).write_text(content + "\n", encoding="utf-8")
    return folder / "Master.dss"


def refuses(words, use, *arguments, **options):
    with pytest.raises(cosim.InputError) as refusal:
        use(*arguments, **options)
    assert all(word in str(refusal.value) for word in words), refusal.value


def gives(wanted, use, master, *arguments, **options):
    scenario = {"feeder": str(master), "faults": ["la1"], **wanted.get("scenario", {})}
    if "controller" in wanted:
        options["controller"] = wanted["controller"]
        scenario |= {"sequence": {}} if wanted["controller"] in SEQUENCE_CONTROLLERS else {}
    if "refused" in wanted:
        refuses(wanted["refused"], use, scenario, *arguments, **options)
        return
    result = use(scenario, *arguments, **options)
    assert sorted({each.rule for each in result.violations}) == wanted.get("breaks", []), result
    for key in {"served_kw", "generation_kw"} & set(wanted):
        assert getattr(result.steps[-1], key) == pytest.approx(wanted[key], abs=0.5), result
    if "limit" in wanted:
        assert result.violations[0].limit == pytest.approx(wanted["limit"], abs=0.01)


@pytest.mark.parametrize(("case", "engine"), PARAMETERS)
def test_a_case(tmp_path, case, engine):
    if engine == "epri":
        pytest.importorskip("py_dss_interface")
    master = written(tmp_path, case)
    if "refused" in case:
        refuses(case["refused"], cosim.inspect, master)
        return
    before, found = files_under(tmp_path), cosim.inspect(master)
    notes = " ".join(found.notes)
    assert all(words in notes for words in case.get("notes", ())), notes
    assert "no listed mend explains" not in notes
    assert [e.name for e in found.switches if not e.normally_closed] == case.get(
        "ties", ["Line.tie"]
    )
    for key, value in case.get("intact", {}).items():
        assert getattr(found, key) == pytest.approx(value, abs=0.5 if "kw" in key else 2e-3), key

    idle = cosim.validate(master, {"steps": [{}]}, engine=engine)
    assert idle.holds, idle
    assert idle.steps[0].source_kw == pytest.approx(found.source_kw, abs=0.1)
    for wanted in case.get("validate", ()):
        plan = {"steps": [wanted.get("step", {"switches": RESTORING})]}
        gives(wanted, cosim.validate, master, plan, engine=engine)
    for wanted in case.get("run", ()):
        gives(wanted, cosim.run, master, engine=engine)
    assert files_under(tmp_path) == before

    (tmp_path / "step.dss").write_text(idle.scripts[0], encoding="utf-8")
    ours = plain_state(tmp_path / "step.dss")
    assert ours.source_kw == pytest.approx(found.source_kw, abs=0.1)
    assert result_voltages_kv(idle, ours) == pytest.approx(ours.node_kv, rel=1e-4, abs=1e-5)
    if case.get("as_plain", True):
        plain = plain_state(master, "Solve")
        assert found.source_kw == pytest.approx(plain.source_kw, rel=5e-4)
        assert {n: ours.node_kv[n] for n in plain.node_kv} == pytest.approx(
            plain.node_kv, rel=1e-4, abs=1e-4
        )
