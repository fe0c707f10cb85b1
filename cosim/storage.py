"""Saves a result as a folder of files, and reads their fields again."""

import json
from pathlib import Path
from typing import TypeVar

from cosim.report.pages import render
from cosim.results.data import ResultData
from cosim.results.folder import OutputFolder
from cosim.results.tables import TABLES, as_csv
from feeders.errors import InputError
from feeders.files import read_text
from feeders.scenario.plan import load_plan, read_json
from feeders.scenario.schema import checked

_Result = TypeVar("_Result", bound=ResultData)
_ALWAYS_TABLES = ("steps", "switching", "violations", "voltages", "loadings")
_LONG_FIELDS = ("residuals", "layout", "profiles", "sheet", "protection")
FIXED_NAMES = ("result.json", "report.html", *(f"{n}.csv" for n in (*_ALWAYS_TABLES, "sheet")))


def _script_name(number: int) -> str:
    return f"steps/step-{number:02}.dss"


def save(result: ResultData, path: Path) -> None:
    files = {_script_name(n): script for n, script in enumerate(result.scripts, start=1)}
    for name, table in TABLES.items():
        rows = list(table.rows(result))
        if rows or name in _ALWAYS_TABLES:
            files[f"{name}.csv"] = as_csv(table.columns, rows)
    if not _already_holds_plan(result, path / "plan.json"):
        files["plan.json"] = result.plan.to_json()
    files["report.html"] = render(result)
    # Last, so that a result.json always stands beside its own files.
    files["result.json"] = result_json(result)
    folder = OutputFolder(path)
    folder.check(files)
    folder.keep_only(folder.ours - {"result.json"})
    folder.write(files)
    is_a_sweeps = {name for name in folder.ours if name.startswith("sweep.")}
    folder.keep_only([*files, "plan.json", *is_a_sweeps])


def _already_holds_plan(result: ResultData, path: Path) -> bool:
    """So that a plan can be validated into its own folder, and stay as its author wrote it."""
    try:
        return result.converged is None and load_plan(path) == result.plan
    except InputError:
        return False


def result_json(result: ResultData) -> str:
    """Indented for reading, except that the long columns take one line each."""
    fields = result.model_dump(mode="json")
    indents = {name: None if name in _LONG_FIELDS else 1 for name in fields}
    lines = [
        f'"{name}": {json.dumps(value, indent=indents[name], allow_nan=False)}'
        for name, value in fields.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read(kind: type[_Result], folder: str | Path) -> _Result:
    folder = Path(folder)
    folder = folder.parent if folder.name == "result.json" else folder
    data = read_json(folder / "result.json")
    if not isinstance(data, dict) or not isinstance(data.get("steps"), list):
        raise InputError("this is not a result", where=str(folder / "result.json"))
    scripts = [read_text(folder / _script_name(n + 1)) for n in range(len(data["steps"]))]
    data |= {"plan": load_plan(folder / "plan.json"), "scripts": scripts}
    return checked(kind, data, where=str(folder / "result.json"))
