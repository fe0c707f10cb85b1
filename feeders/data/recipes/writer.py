"""Writes the two tables that feeders/scenario/tables.py reads."""

from dataclasses import dataclass, field
from pathlib import Path

from feeders.files import write_text

Cells = dict[str, str | float]

_BUS_COLUMNS = ("bus", "kw", "kvar", "source_kv", "generator_kw", "x", "y")
_BRANCH_COLUMNS = ("from", "to", "r_ohm", "x_ohm", "switch", "amps", "name")


@dataclass
class Tables:
    origin: str
    buses: dict[str, Cells] = field(default_factory=dict)
    branches: list[Cells] = field(default_factory=list)

    def bus(self, name: str | int, **cells: float) -> None:
        self.buses.setdefault(str(name), {"bus": str(name)}).update(cells)

    def branch(self, start: str | int, end: str | int, ohm: complex, **cells: str | float) -> None:
        ends: Cells = {"from": str(start), "to": str(end)}
        self.branches.append({**ends, "r_ohm": ohm.real, "x_ohm": ohm.imag, **cells})

    def write(self, folder: Path) -> None:
        for name, columns, rows in (
            ("buses.csv", _BUS_COLUMNS, list(self.buses.values())),
            ("branches.csv", _BRANCH_COLUMNS, self.branches),
        ):
            used = [column for column in columns if any(column in row for row in rows)]
            lines = [f"# {self.origin} See NOTICE.md.", ",".join(used)]
            lines += [",".join(_text(row.get(column, "")) for column in used) for row in rows]
            write_text(folder / name, "\n".join(lines) + "\n")


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{round(value, 5) + 0.0:g}"
