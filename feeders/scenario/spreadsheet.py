"""Reads a CSV table as people and spreadsheets really save it."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from feeders.errors import InputError, suggestion
from feeders.files import read_text

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 20
# What a spreadsheet writes for a cell in error, such as #N/A or #REF!, is no remark.
_REMARK = re.compile(r"#(?!(N/?[AV]|[A-Z/0]+[!?]|#{2,})$)")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Row:
    cells: dict[str, str]
    where: str  # the file and line
    decimal_marks: str  # those that the table's unambiguous numbers use

    def text(self, column: str, default: str | None = None) -> str:
        found = self.cells.get(column) or default
        if found is None:
            raise self.error(column, "this cell is empty")
        return found

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and not self.cells.get(column):
            return default
        text = self.text(column).replace("−", "-")
        if _GROUPED.fullmatch(text) and self.decimal_marks != text[-4]:
            raise self.error(column, f"{text} could have a decimal mark or a thousands mark")
        try:
            value = float(text.replace(",", ".").replace("_", "?"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(column, f"{text} is not a plain, finite number")
        return value

    def error(self, column: str, cause: str) -> InputError:
        return InputError(cause, field=column, where=self.where)


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> list[Row]:
    """The rows under the header that has the required columns, in any order and letter case."""
    text = read_text(path)
    known = {_key(name): name for name in (*required, *optional)}
    known |= {_key(alias): name for alias, name in (aliases or {}).items()}
    delimiter, header_line, header = _find_header(path, text, required, known)
    where = f"{path}, line {header_line}"
    columns = [known.get(_key(cell), "") for cell in header]
    for cell, column in zip(header, columns, strict=True):
        if column and columns.count(column) > 1:
            raise InputError("this column stands twice", field=cell, where=where)
        # Other columns are remarks, but one that is nearly ours would be lost without a word.
        missing = set(optional) - set(columns)
        if cell and not column and (hint := suggestion(cell, missing)):
            raise InputError(f"this column is unknown{hint}", field=cell, where=where)

    found = []
    for line, cells in _records(path, text, delimiter):
        is_remark = not any(cells) or _REMARK.match(cells[0])
        if line <= header_line or is_remark or cells == header:
            continue
        if any(cells[len(header) :]):
            cause = f"the row has more cells than the header; is a {delimiter!r} inside a value?"
            raise InputError(cause, where=f"{path}, line {line}")
        found.append((line, {k: v for k, v in zip_longest(columns, cells, fillvalue="") if k}))
    marks = _decimal_marks([cell for _, cells in found for cell in cells.values()], delimiter)
    return [Row(cells, f"{path}, line {line}", marks) for line, cells in found]


def _find_header(
    path: Path, text: str, required: Sequence[str], known: dict[str, str]
) -> tuple[str, int, list[str]]:
    opening = "\n".join(text.split("\n")[: 10 * _MOST_TITLE_ROWS])
    candidates = [
        (sum(_key(cell) in known for cell in cells), -line, delimiter, cells)
        for delimiter in _DELIMITERS
        for line, cells in [row for row in _records(path, opening, delimiter) if any(row[1])][
            :_MOST_TITLE_ROWS
        ]
    ]
    if not candidates:
        raise InputError("the table is empty", where=str(path))
    _, line, delimiter, header = max(candidates, key=lambda each: each[:2])
    present = {known.get(_key(cell)) for cell in header}
    if missing := [name for name in required if name not in present]:
        others = [cell for cell in header if _key(cell) not in known]
        hint = suggestion(missing[0], others).replace("did you mean", "is it")
        cause = f"the header has no column {missing[0]} (it needs {', '.join(required)}){hint}"
        raise InputError(cause, where=f"{path}, line {-line}")
    return delimiter, -line, header


def _records(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return [(reader.line_num, [_cleaned(cell) for cell in row] or [""]) for row in reader]
    except csv.Error as error:
        raise InputError(str(error), where=f"{path}, line {reader.line_num}") from None


def _cleaned(cell: str) -> str:
    """Without padding, or the apostrophe that marks a spreadsheet's text."""
    return cell.strip().strip("\ufeff\u200b").removeprefix("'")


def _key(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading.lower())


def _decimal_marks(cells: list[str], delimiter: str) -> str:
    plain = (cell for cell in cells if not _GROUPED.fullmatch(cell))
    marks = {m[1] for cell in plain if (m := re.fullmatch(r"-?\d*([.,])\d+([eE].*)?", cell))}
    return "".join(sorted(marks)) or ("" if delimiter == ";" else ".")
