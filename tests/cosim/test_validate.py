"""Plans from other tools, and controllers of the user's own."""

import json

import jsonschema
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from support import RESTORING, ROOT, two_legs

import cosim
from feeders.scenario.plan import Plan

ORDER = "step,element,action\n1,Line.swa1,open\n1,Line.swa2,open\n2,Line.tie,close\n"


@pytest.fixture
def validate(tmp_path):
    def given(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return cosim.validate(two_legs(tmp_path), tmp_path / name, faults=["la1"])

    return given


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (ORDER, "utf-8"),
        (ORDER, "utf-8-sig"),
        (ORDER.replace(",", "\t"), "utf-16"),
        (ORDER.upper().replace("LINE.", ""), "utf-8"),
        ("Schaltauftrag Nr. 7 für Süd\n\n" + ORDER.replace(",", ";") + ";;\n", "cp1252"),
        ("Action;Step;Switch\nopen;1,0;swa1\n\nOpen;1,0;swa2\nclose;2,0;tie\n", "utf-8"),
    ],
)
def test_a_csv_switching_order(validate, text, encoding):
    result = validate("order.csv", text, encoding)
    assert result.holds
    assert [round(step.served_kw) for step in result.steps] == [650, 1250]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_step_names_only_what_changes(validate, encoding):
    shouted = {name.upper(): state.upper() for name, state in RESTORING.items()}
    steps = [{"switches": shouted, "loads": {"A4": 0.5}}, {}, {"loads": {"load.a4": 1}}]
    result = validate("plan.json", json.dumps({"steps": steps}), encoding)
    assert result.holds and result.converged is None
    assert [round(step.served_kw) for step in result.steps] == [950, 950, 1250]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("o.csv", ORDER.replace("2,Line", "0,Line"), "o.csv, line 4: step"),
        ("o.csv", ORDER.replace("close", "clsoe"), "did you mean close?"),
        ("o.csv", ORDER.replace("2,Line", "#N/A,Line"), "line 4: step: #N/A"),
        ("o.csv", ORDER.replace("2,Line", "#REF!,Line"), "line 4: step: #REF!"),
        ("o.csv", ORDER + "2,line.TIE,open", "twice"),
        ("o.csv", ORDER.replace("Line.tie", "Line.tei"), "o.csv, step 2: Line.tei"),
        ("o.csv", ORDER.replace("Line.tie", "la2"), "not a switch"),
        ("o.csv", "step,element,action\n", "no operation"),
        ("p.json", '{"steps": [{"switchs": {}}]}', "did you mean switches?"),
        ("p.json", '{"steps": [{"loads": {"a4": NaN}}]}', "finite"),
        ("p.json", '{"steps": [{"loads": {"a4": 1, "a4": 0}}]}', "twice"),
        ("p.json", '{"steps": [{"loads": {"a4": 1, "Load.A4": 0}}]}', "twice"),
        ("p.json", '{"format": 2, "steps": [{}]}', "format 2"),
        ("p.json", '{"steps": [\n{]}', "line 2"),
    ],
)
def test_a_bad_plan_is_refused_with_its_cause(validate, name, text, words):
    with pytest.raises(cosim.InputError) as refusal:
        validate(name, text)
    assert words in str(refusal.value) and name in str(refusal.value)


def test_taps_that_a_plan_leaves_out_follow_the_feeders_controls():
    free = cosim.validate("ieee123", {"steps": [{}]})
    assert free.holds
    assert free.steps[0].source_kw == pytest.approx(3615.3, abs=0.1)
    neutral = dict.fromkeys(["reg1a", "reg4a", "reg4b", "reg4c"], 0)
    fixed = cosim.validate("ieee123", {"steps": [{"taps": neutral}]})
    assert "voltage" in {each.rule for each in fixed.violations}


def test_the_published_schema_is_the_one_in_use(built_in):
    schema = json.loads((ROOT / "docs" / "plan.schema.json").read_text())
    assert schema.pop("$schema")
    assert schema == Plan.model_json_schema()
    jsonschema.validate(json.loads(built_in("ieee123-fault").plan.to_json()), schema)


def test_the_manuals_example_holds():
    example = (ROOT / "docs" / "plans.md").read_text().split("```json")[1].split("```")[0]
    assert cosim.validate("ieee123", json.loads(example), faults=["Line.L73"]).holds


class Greedy:
    def plan(self, problem):
        room, loads = problem.supply_kw[0] - problem.losses_kw[0], {}
        for load in sorted(problem.loads, key=lambda each: -each.kw[0]):
            fits = load.zone not in problem.faulted_zones and load.kw[0] <= room
            loads[load.name], room = int(fits), room - fits * load.kw[0]
        switches = {each.name: "open" if each.must_open else "closed" for each in problem.switches}
        return {"steps": [{"switches": switches, "loads": loads}]}


class OnTheModel:
    def plan(self, problem):
        model = problem.model
        rows = LinearConstraint(model.matrix, model.row_lower, model.row_upper)
        bounds = Bounds(model.lower, model.upper)
        return milp(model.cost, integrality=model.integer, bounds=bounds, constraints=rows).x


@pytest.mark.parametrize("controller", [Greedy(), OnTheModel])
def test_an_own_controller_gets_the_corrections_and_the_report(tmp_path, controller):
    result = cosim.run(two_legs(tmp_path), faults=["la1"], supply_kw=[1252], controller=controller)
    assert [each.verdict for each in result.attempts] == ["fail", "pass"]
    assert result.served_kw == pytest.approx(1100, abs=0.1)
    assert result.objective == pytest.approx(1100 - 3, abs=0.1)
    result.save(tmp_path / "out")
    assert result.controller in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_an_own_controllers_objective_counts_rated_power_as_the_built_in_ones_do(tmp_path):
    master = two_legs(tmp_path, more="BatchEdit Load..* model=2")
    own = cosim.run(master, faults=["la1"], supply_kw=[1270], controller=Greedy)
    assert own.objective == pytest.approx(1100 - 3) != own.served_kw - 3


@pytest.mark.parametrize(
    ("answer", "words"), [(None, "return a plan"), ({"steps": [{}, {}]}, "has 1 steps")]
)
def test_an_own_controller_that_answers_wrongly(tmp_path, answer, words):
    class Wrong:
        def plan(self, problem):
            return answer

    with pytest.raises(cosim.InputError, match=words):
        cosim.run(two_legs(tmp_path), controller=Wrong)


def test_a_violation_shows_enough_digits_to_be_seen(tmp_path):
    master = two_legs(tmp_path, more="Edit Vsource.source pu=1.050003")
    plan = {"steps": [{"switches": {"swa1": "open", "swb1": "open"}}]}
    result = cosim.validate(master, plan)
    assert "(1.050003 pu against 1.05 pu)" in result.violations[0].message
