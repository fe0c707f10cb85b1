"""For each built-in scenario: the paper's figures, and our records of its method and of ours."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from feeders.files import read_text, write_text
from feeders.scenario.plan import read_json
from feeders.scenario.schema import Schema, checked

FOLDER = Path(__file__).parent
Method = Literal["as published", "ours"]
METHODS: tuple[Method, ...] = ("as published", "ours")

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


class Cell(NamedTuple):
    """One figure of one method."""

    recorded: RecordedFigure | None
    now: float | None
    was_run: bool

    @property
    def value(self) -> float | None:
        return self.now if self.was_run or self.recorded is None else self.recorded.value

    @property
    def has_drifted(self) -> bool:
        if not self.was_run or self.recorded is None or self.recorded.tolerance is None:
            return False
        return (
            self.now is None or not abs(self.now - self.recorded.value) <= self.recorded.tolerance
        )


class Line(NamedTuple):
    name: str
    published: PublishedFigure | None
    cells: dict[Method, Cell]

    @property
    def has_drifted(self) -> bool:
        return any(cell.has_drifted for cell in self.cells.values())


def published(scenario: str) -> Published:
    path = FOLDER / "published" / f"{scenario}.toml"
    return checked(Published, tomllib.loads(read_text(path)) if path.exists() else {}, str(path))


def recorded(scenario: str, method: Method = "ours") -> Recorded | None:
    path = _path(scenario, method)
    return checked(Recorded, read_json(path), str(path)) if path.exists() else None


def record(scenario: str, reference: Recorded, method: Method = "ours") -> None:
    write_text(_path(scenario, method), reference.model_dump_json(indent=1) + "\n")


def _path(scenario: str, method: Method) -> Path:
    return FOLDER / "recorded" / f"{scenario}{'' if method == 'ours' else '.as-published'}.json"


def with_tolerances(figures: Mapping[str, float]) -> dict[str, RecordedFigure]:
    def tolerance(name: str, value: float) -> float | None:
        if figures.get("converged") == 0 and name != "converged":
            return None  # where an oscillation is cut off depends on the machine's rounding
        if name in _RELATIVE_TOLERANCES:
            return float(f"{_RELATIVE_TOLERANCES[name] * abs(value):.2g}")
        return _ABSOLUTE_TOLERANCES.get(name)

    return {
        name: RecordedFigure(value=float(f"{value:.7g}"), tolerance=tolerance(name, value))
        for name, value in figures.items()
    }


def side_by_side(scenario: str, now: Mapping[Method, Mapping[str, float]]) -> list[Line]:
    """`now` has the figures of the methods that were run again."""
    theirs = published(scenario).figures
    old = {m: found.figures if (found := recorded(scenario, m)) else {} for m in METHODS}
    names = [*old["ours"], *old["as published"], *(name for each in now.values() for name in each)]
    lines = []
    for name in dict.fromkeys([*names, *(each.name for each in theirs)]):
        cells = {m: Cell(old[m].get(name), now.get(m, {}).get(name), m in now) for m in METHODS}
        printed: list[PublishedFigure | None] = [each for each in theirs if each.name == name]
        lines += [Line(name, each, cells) for each in printed or [None]]
    return lines
