"""Results as an operator reads them in a terminal."""

import io
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from cosim.results import wording
from cosim.results.data import ResultData
from cosim.results.records import Sheet

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_LISTED = 8
_MOST_ITEMS = 20


def as_text(view: RenderableType) -> str:
    console = Console(file=io.StringIO(), width=100, color_system=None, force_jupyter=False)
    with console.capture() as captured:
        console.print(view)
    return "\n".join(line.rstrip() for line in captured.get().rstrip().split("\n"))


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> Table:
    """Cells are plain text, so that a name from a user's file is never read as markup."""
    view = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        view.add_column(heading, justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        view.add_row(*map(Text, row))
    return view


def section(
    title: str, lines: Sequence[str], most: int | None = _MOST_LISTED
) -> list[RenderableType]:
    if not lines:
        return []
    view = Table.grid(padding=(0, 1))
    for line in lines[:most]:
        view.add_row(" -", Text(line, overflow="fold"))
    if most is not None and len(lines) > most:
        view.add_row("", f"and {len(lines) - most:,} more")
    return [Text(f"\n{title}", style="bold"), view]


def result_view(result: ResultData) -> RenderableType:
    spelled = result.layout.spelled
    rows = [
        (
            str(step.number),
            "\n".join(f"{each.action} {spelled(each.name)}" for each in step.switched) or "-",
            f"{step.served_kw:,.0f}",
            f"{step.source_kw:,.0f}",
            wording.figure(step.supply_kw, ",.0f"),
            wording.figure(step.v_min_pu, ".4f"),
            wording.figure(step.v_max_pu, ".4f"),
            f"{step.max_loading_pct:.0f}",
            wording.figure(step.max_voltage_error_pu, ".4f"),
            wording.figure(step.uncorrected_voltage_error_pu, ".4f"),
            "FAILS" if step.violations else "holds",
        )
        for step in result.steps
    ]
    headings = (
        *("Step", "Switching", "Served\nkW", "Source\nkW", "Supply\nkW"),
        *("V min\npu", "V max\npu", "Load\n%", "Model\nerror", "Uncorr.\nerror", "AC"),
    )
    return Group(
        Text(wording.verdict(result), style="bold green" if result.holds else "bold red"),
        *(Text(each, style="yellow") for each in wording.cautions(result)),
        Text(wording.outcome(result)),
        Text(f"{wording.effort(result)}\n{wording.communication(result)}".strip() + "\n"),
        table(headings, rows, left=(1,)),
        *section("Violations", [each.message for each in wording.worst_first(result.violations)]),
        *section("Warnings", [each.message for each in wording.worst_first(result.warnings)]),
        *_sheet_view(result.sheet),
        *section("Corrections", result.corrections),
        *section("Notes", wording.notes(result), most=None),
    )


def _sheet_view(sheet: Sheet | None) -> list[RenderableType]:
    if sheet is None:
        return []
    view = Table.grid(padding=(0, 1))
    view.add_column(justify="right")
    for item in sheet.items[:_MOST_ITEMS]:
        members = wording.sheet_details(item, most=3)
        text = f"{item.instruction}{': ' if members else ''}{members}. {item.note}"
        view.add_row(f" {item.number}", Text(text.strip(), overflow="fold"))
    if (more := len(sheet.items) - _MOST_ITEMS) > 0:
        view.add_row("", f"and {more:,} more; --out DIR writes them to report.html and sheet.csv")
    return [Text("\nSwitching sheet", style="bold"), *map(Text, sheet.remarks), view]


def frame_view(
    frame: "DataFrame", columns: Mapping[str, tuple[str, str]], left: Sequence[int]
) -> Table:
    """`columns` gives each column's heading and format."""

    def cell(value: Any, form: str) -> str:
        if value is None or value != value:
            return "-"
        return ("yes" if value else "NO") if form == "?" else format(value, form)

    rows = [
        [cell(row[name], form) for name, (_, form) in columns.items()]
        for row in frame.to_dict("records")
    ]
    return table([heading for heading, _ in columns.values()], rows, left)
