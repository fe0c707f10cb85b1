"""Scenarios and plans that the transmission tests share."""

import shutil
import tomllib
from pathlib import Path

import feeders
from controllers.agents.context import Context
from controllers.registry import controller_class
from cosim.api import resolve_scenario
from cosim.studies.stepwise.transmission import TransmissionStudy
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import Plan

DATA = Path(feeders.__file__).parent / "data"


def t6d2(rules=None, **top):
    scenario = tomllib.loads((DATA / "scenarios" / "t6d2.toml").read_text(encoding="utf-8"))
    scenario["transmission"] |= rules or {}
    return scenario | top


def own_grid(folder, **edits):
    """The six-bus tables in a folder, each with one piece of text replaced."""
    grid = shutil.copytree(DATA / "transmission" / "six-bus", folder / "grid")
    for table, (old, new) in edits.items():
        text = (grid / f"{table}.csv").read_text()
        assert old in text
        (grid / f"{table}.csv").write_text(text.replace(old, new))
    return str(grid)


def replay(scenario, plan):
    with open_engine() as engine:
        study = TransmissionStudy(resolve_scenario(scenario), engine)
        return study.replay(Plan.model_validate(plan))


def restore(scenario, controller, context=None):
    resolved = resolve_scenario(scenario)
    with open_engine() as engine:
        study = TransmissionStudy(resolved, engine)
        return study.run(controller_class(controller, resolved), context or Context(), True)
