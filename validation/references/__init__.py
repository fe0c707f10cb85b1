"""What the papers published, and what we recorded, for each built-in scenario."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from feeders.files import read_text, write_text
from feeders.scenario.plan import read_json
from feeders.scenario.schema import Schema, checked

FOLDER = Path(__file__).parent

# Equal plans tie, and machines break ties differently; that moves a voltage by a tap or two.
_ABSOLUTE_TOLERANCES = {"holds": 0.0, "converged": 0.0, "v_min_pu": 0.015, "v_max_pu": 0.015}
_RELATIVE_TOLERANCES = {"objective": 0.005, "served_kw": 0.01, "final_served_kw": 0.01}


class PublishedFigure(Schema):
    name: str
    value: float
    where: str
    note: str = ""


class Published(Schema):
    source: str = ""
    figures: list[PublishedFigure] = []


class RecordedFigure(Schema):
    value: float
    tolerance: float | None  # None for a figure that is shown, and not compared


class Recorded(Schema):
    format: Literal[1] = 1
    controller: str
    seed: int
    versions: dict[str, str]
    cpu_seconds: float
    figures: dict[str, RecordedFigure]


class Line(NamedTuple):
    name: str
    published: PublishedFigure | None
    recorded: RecordedFigure | None
    now: float | None

    @property
    def has_drifted(self) -> bool:
        if self.recorded is None or self.recorded.tolerance is None:
            return False
        return (
            self.now is None or not abs(self.now - self.recorded.value) <= self.recorded.tolerance
        )


def published(scenario: str) -> Published:
    path = FOLDER / "published" / f"{scenario}.toml"
    return checked(Published, tomllib.loads(read_text(path)) if path.exists() else {}, str(path))


def recorded(scenario: str) -> Recorded | None:
    path = FOLDER / "recorded" / f"{scenario}.json"
    return checked(Recorded, read_json(path), str(path)) if path.exists() else None


def record(scenario: str, reference: Recorded) -> None:
    write_text(FOLDER / "recorded" / f"{scenario}.json", reference.model_dump_json(indent=1) + "\n")


def with_tolerances(figures: Mapping[str, float]) -> dict[str, RecordedFigure]:
    def tolerance(name: str, value: float) -> float | None:
        if name in _RELATIVE_TOLERANCES:
            return float(f"{_RELATIVE_TOLERANCES[name] * abs(value):.2g}")
        return _ABSOLUTE_TOLERANCES.get(name)

    return {
        name: RecordedFigure(value=float(f"{value:.7g}"), tolerance=tolerance(name, value))
        for name, value in figures.items()
    }


def side_by_side(scenario: str, now: Mapping[str, float]) -> list[Line]:
    ours, theirs = recorded(scenario), published(scenario).figures
    figures = ours.figures if ours else {}
    lines = []
    for name in dict.fromkeys([*figures, *now, *(each.name for each in theirs)]):
        printed: list[PublishedFigure | None] = [each for each in theirs if each.name == name]
        lines += [Line(name, each, figures.get(name), now.get(name)) for each in printed or [None]]
    return lines
