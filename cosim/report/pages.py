"""Results as HTML. A page is one file that needs no network; the browser paints its charts."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from cosim.report import content
from cosim.report.drawing import maps, sweep
from cosim.report.drawing.feeder import Feeder
from cosim.report.packing import pack
from cosim.results import wording
from cosim.results.data import ResultData
from cosim.results.records import Layout


def render(result: ResultData) -> str:
    """The text of report.html."""
    drawings = content.drawings(result)
    return _fill(
        "result.html",
        result=result,
        violations=content.worst_violations(result, content.MOST_VIOLATIONS),
        warnings=wording.worst_first(result.warnings)[: content.MOST_VIOLATIONS],
        duties=content.tightest_duties(result),
        most_devices=content.MOST_DEVICES,
        rule_counts=content.rule_counts(result.violations),
        warning_counts=content.rule_counts(result.warnings),
        sheet=content.sheet(result),
        colourings=maps.colourings(result),
        whole=drawings["whole"],
        drawings=pack(drawings),
    )


def render_summary(result: ResultData) -> str:
    """A fragment for a notebook, with no script."""
    return _fill("summary.html", result=result, violations=content.worst_violations(result, 8))


def render_sweep(layout: Layout, rows: Sequence[sweep.SweepRow], title: str = "") -> str:
    """A sweep's table, and a map of its zones. `title` may name the feeder.

    The rows come worst first. Each has `fault`, `zone`, `lost_kw`, `restored_kw`, `unserved_kw`,
    `operations`, `verdict` and `message`. A figure may be None.
    """
    feeder = Feeder(layout)
    drawings = {column: sweep.sweep_map(feeder, rows, column) for column in sweep.COLUMNS}
    return _fill(
        "sweep.html",
        layout=layout,
        rows=rows,
        title=title,
        columns=sweep.COLUMNS,
        drawings=pack(drawings),
    )


def _fill(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


def _source(name: str) -> str:
    return (files("cosim.report") / "templates" / name).read_text(encoding="utf-8")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FunctionLoader(_source),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"wording": wording, "inline": lambda name: Markup(_source(name))}
    environment.filters |= {"figure": wording.figure, "counted": wording.counted}
    return environment
