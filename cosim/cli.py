"""The `cosim` command. Heavy libraries are imported inside the commands that need them."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.text import Text

from feeders.errors import CosimError, InputError

if TYPE_CHECKING:
    from cosim.result import Result

FAILS, BAD_INPUT = 1, 2

app = typer.Typer(
    help="Restore a distribution feeder, and check the plan in OpenDSS.",
    epilog="Exit codes: 0 the plan holds, 1 it does not, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A built-in name, a TOML file, or a feeder.")
]
Faults = Annotated[
    list[str] | None, typer.Option("--fault", help="A faulted line; repeat for more.")
]
Switches = Annotated[
    list[str] | None,
    typer.Option("--switch", help="A further line that can be opened; repeat for more."),
]
Supply = Annotated[
    str | None,
    typer.Option(metavar="KW,KW,...", help="The supply at each step. Default: one unlimited step."),
]
ControllerName = Annotated[str | None, typer.Option(help="Default: the scenario's own.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write the results into this folder.")
]
EngineName = Annotated[str, typer.Option(help="The OpenDSS that replays: dss-extensions or epri.")]
Seed = Annotated[int, typer.Option(help="Seeds the controller's search.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="S", help="Stop after S seconds, with the best plan so far.")
]


@app.command("list")
def list_built_ins() -> None:
    """List the built-in feeders, scenarios and controllers."""
    from controllers.registry import CONTROLLERS
    from cosim.display import table
    from feeders import catalogue
    from feeders.scenario import load_scenario

    scenarios = [load_scenario(name) for name in catalogue.scenarios()]
    for headings, rows in (
        (("Feeder", ""), list(catalogue.feeders().items())),
        (
            ("Scenario", "Controller", ""),
            [(s.name, s.controller, s.description) for s in scenarios],
        ),
        (("Controller", ""), [(name, entry.description) for name, entry in CONTROLLERS.items()]),
    ):
        view = table(headings, rows, left=range(3))
        view.columns[0].no_wrap = True
        Console().print(view, "")


@app.command()
def run(
    scenario: ScenarioName,
    controller: ControllerName = None,
    fault: Faults = None,
    supply: Supply = None,
    switch: Switches = None,
    out: Out = None,
    repair: Annotated[bool, typer.Option(help="Correct the model until the plan holds.")] = True,
    seed: Seed = 0,
    engine: EngineName = "dss-extensions",
    time_limit: TimeLimit = None,
) -> None:
    """Plan a restoration, replay it in OpenDSS, and correct it until it holds."""
    from cosim import api

    _reserve(out, "plan.json")
    with _progress() as progress:
        result = api.run(
            scenario,
            controller=controller,
            faults=fault or (),
            supply_kw=_kilowatts(supply),
            switches=switch or (),
            repair=repair,
            seed=seed,
            engine=engine,
            time_limit_s=time_limit,
            progress=progress,
        )
    _finish(result, out)


def _kilowatts(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(
            f"write kW for each step, as 400,1400,3500, not {text}", field="--supply"
        ) from None


def _reserve(out: Path | None, *more: str) -> None:
    from cosim.folder import OutputFolder
    from cosim.storage import FIXED_NAMES

    if out is not None:
        OutputFolder(out).check([*FIXED_NAMES, *more])


@contextmanager
def _progress() -> Iterator[Callable[[str], None]]:
    """A live line on a terminal; nothing where the output is redirected."""
    line = Text("starting")

    def show(text: str) -> None:
        line.plain = text

    with Console(stderr=True).status(line):
        yield show


def _finish(result: "Result", out: Path | None) -> None:
    from cosim.display import result_view

    console = Console(width=None if sys.stdout.isatty() else 100)
    console.print(result_view(result))
    if out is not None:
        result.save(out)
        console.print(Text(f"\nResults are in {out}."))
    raise typer.Exit(0 if result.holds else FAILS)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy Windows console lacks many letters
    try:
        app()
    except CosimError as error:
        print(f"cosim: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILS)
