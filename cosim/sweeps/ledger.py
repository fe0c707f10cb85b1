"""Saves each case of a sweep as it ends, so that the sweep can resume."""

import hashlib
import re
from pathlib import Path
from typing import Literal

from cosim.report.pages import render_sweep
from cosim.result import Result
from cosim.results.folder import OutputFolder
from cosim.results.records import Record
from cosim.results.tables import as_csv
from cosim.studies import recording
from cosim.sweeps.jobs import Unplanned
from cosim.sweeps.rows import Row
from feeders.case import Case
from feeders.errors import InputError
from feeders.scenario.plan import read_json
from feeders.scenario.schema import checked


class _SweepFile(Record):
    format: Literal[1] = 1
    fingerprint: str
    cases: list[Row]


class Ledger:
    """With no folder, it only remembers."""

    def __init__(self, path: Path | None, fingerprint: str) -> None:
        self.rows: dict[str, Row] = {}
        self._fingerprint = fingerprint
        self._folder = None if path is None else OutputFolder(path)
        if self._folder is None:
            return
        self._folder.check(["sweep.json", "sweep.csv", "sweep.html"])
        if (file := self._folder.path / "sweep.json").exists():
            earlier = checked(_SweepFile, read_json(file), str(file))
            if earlier.fingerprint != fingerprint:
                cause = "it holds a sweep of another feeder or with other options"
                raise InputError(f"{cause}; choose another output folder", where=str(path))
            self.rows = {row.fault: row for row in earlier.cases}

    def has(self, fault: str) -> bool:
        """An error may have been passing, so that case runs again."""
        return fault in self.rows and self.rows[fault].verdict != "error"

    def enter(self, row: Row, outcome: Result | Unplanned) -> None:
        self.rows[row.fault] = row
        if self._folder is None:
            return
        if isinstance(outcome, Result):
            outcome.save(self._folder.path / "cases" / _folder_name(row.fault))
        cases = sorted(self.rows.values(), key=Row.rank)
        saved = _SweepFile(fingerprint=self._fingerprint, cases=cases)
        self._folder.write({"sweep.json": saved.model_dump_json(indent=1) + "\n"})

    def finish(self, case: Case) -> None:
        """The table and the map have every case in the folder, from earlier commands too."""
        if self._folder is None:
            return
        cells = [row.model_dump() for row in sorted(self.rows.values(), key=Row.rank)]
        page = render_sweep(recording.layout(case, {}), cells, case.scenario.name)
        table = as_csv(Row.model_fields, (tuple(each.values()) for each in cells))
        self._folder.write({"sweep.csv": table, "sweep.html": page})


def _folder_name(fault: str) -> str:
    """Fit for any file system, and still different for different faults."""
    plain = re.sub(r"[^A-Za-z0-9_.-]|\.$", "_", fault)[:60]
    return plain if plain == fault else f"{plain}-{hashlib.sha256(fault.encode()).hexdigest()[:6]}"
