"""The registries name classes in strings, to import them late. Here mypy checks each pairing."""

import pytest

from controllers.registry import CONTROLLERS
from cosim.studies.registry import _STUDIES


def pairing(problem, controller):
    study, controller = (each.replace(":", ".") for each in (_STUDIES[problem], controller))
    study, controller = f"cosim.studies.{study}", f"controllers.{controller}"
    modules = ", ".join(each.rpartition(".")[0] for each in (study, controller))
    return f"import {modules}; {study}(scenario, engine).run({controller}, Context(), True)"


@pytest.mark.slow
def test_each_controller_is_what_its_study_takes(refused_by_mypy):
    wrong = pairing("storm", CONTROLLERS["central"].classes["pickup"])
    lines = [
        "from controllers.agents.context import Context",
        "from feeders.opendss.engine import Engine",
        "from feeders.scenario.scenario import Scenario",
        "scenario: Scenario; engine: Engine",
        *(pairing(*each) for entry in CONTROLLERS.values() for each in entry.classes.items()),
        *(pairing(*each) for entry in CONTROLLERS.values() for each in entry.published.items()),
        wrong,
    ]
    assert refused_by_mypy("\n".join(lines)) == [wrong]
