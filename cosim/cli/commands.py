"""The `cosim` command. Heavy libraries are imported inside the commands that need them."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich.console import Console, RenderableType
from rich.text import Text

from cosim.cli import options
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


@app.command("list")
def list_built_ins() -> None:
    """List the built-in feeders, scenarios and controllers."""
    from controllers.registry import CONTROLLERS
    from cosim.report.terminal import table
    from feeders.scenario import catalogue
    from feeders.scenario.scenario import load_scenario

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
        _print(view, Text())


@app.command()
def inspect(feeder: options.Feeder, switch: options.Switches = None) -> None:
    """Show a feeder's zones, switches and AC state, and what was simplified in reading it."""
    from cosim import inspection

    _print(inspection.inspection_view(inspection.inspect(feeder, switches=switch or ())))


@app.command()
def run(
    scenario: options.Scenario,
    controller: options.Controller = None,
    fault: options.Faults = None,
    supply: options.Supply = None,
    switch: options.Switches = None,
    switches_only: options.SwitchesOnly = False,
    out: options.Out = None,
    repair: options.Repair = True,
    as_published: options.AsPublished = False,
    seed: options.Seed = 0,
    engine: options.Engine = "dss-extensions",
    time_limit: options.TimeLimit = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    message_loss: options.MessageLoss = None,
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
            switches_only=switches_only,
            repair=repair,
            as_published=as_published,
            seed=seed,
            engine=engine,
            time_limit_s=time_limit,
            workers=workers,
            scheduler=scheduler,
            message_loss=message_loss,
            progress=progress,
        )
    _finish(result, out)


@app.command()
def validate(
    scenario: options.Scenario,
    plan: options.Plan,
    fault: options.Faults = None,
    supply: options.Supply = None,
    switch: options.Switches = None,
    switches_only: options.SwitchesOnly = False,
    out: options.Out = None,
    engine: options.Engine = "dss-extensions",
) -> None:
    """Replay anyone's plan in OpenDSS, and check every step."""
    from cosim import api

    _reserve(out)
    if out is not None and plan.suffix.lower() == ".csv" and plan.resolve().parent == out.resolve():
        raise InputError("the results could replace it; choose another folder", where=str(plan))
    result = api.validate(
        scenario,
        plan,
        faults=fault or (),
        supply_kw=_kilowatts(supply),
        switches=switch or (),
        switches_only=switches_only,
        engine=engine,
    )
    _finish(result, out)


@app.command()
def compare(
    scenario: options.Scenario,
    controller: options.Controllers = None,
    as_published: options.AlsoPublished = False,
    fault: options.Faults = None,
    supply: options.Supply = None,
    switch: options.Switches = None,
    switches_only: options.SwitchesOnly = False,
    seed: options.Seed = 0,
    engine: options.Engine = "dss-extensions",
    time_limit: options.TimeLimit = None,
) -> None:
    """Run every controller that fits, beside the central optimum. Exits 1 if no plan holds."""
    from cosim import comparison
    from cosim.report.terminal import frame_view

    with _progress() as progress:
        frame = comparison.compare(
            scenario,
            controllers=controller or (),
            as_published=as_published,
            faults=fault or (),
            supply_kw=_kilowatts(supply),
            switches=switch or (),
            switches_only=switches_only,
            seed=seed,
            engine=engine,
            time_limit_s=time_limit,
            progress=progress,
        )
    _print(frame_view(frame, comparison.SHOWN, left=(0, 1, 2, 3)))
    raise typer.Exit(0 if (frame["verdict"] == "pass").any() else FAILS)


@app.command()
def sweep(
    feeder: options.Feeder,
    fault: options.SweptFaults = None,
    controller: options.Controller = None,
    supply: options.Supply = None,
    switch: options.Switches = None,
    switches_only: options.SwitchesOnly = False,
    out: options.SweepOut = None,
    jobs: options.Jobs = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
    engine: options.Engine = "dss-extensions",
    time_limit: options.TimeLimit = None,
) -> None:
    """Restore after a fault in every zone, in turn. Exits 1 if any case fails."""
    from cosim import sweeps
    from cosim.report.terminal import frame_view, section
    from cosim.sweeps.rows import SHOWN

    with _progress() as progress:
        frame = sweeps.sweep(
            feeder,
            faults=fault or (),
            controller=controller,
            supply_kw=_kilowatts(supply),
            switches=switch or (),
            switches_only=switches_only,
            out=out,
            jobs=jobs,
            workers=workers,
            scheduler=scheduler,
            seed=seed,
            engine=engine,
            time_limit_s=time_limit,
            progress=progress,
        )
    frame["fault"] = frame["fault"].map(frame.attrs["spellings"])
    told = frame[frame["message"] != ""]
    counts = ", ".join(f"{n} {verdict}" for verdict, n in frame["verdict"].value_counts().items())
    saved = f"The map is {out / 'sweep.html'}." if out else "--out DIR saves the cases and a map."
    _print(
        frame_view(frame, SHOWN, left=(0, 6)),
        *section("Notes", list(told["fault"] + ": " + told["message"])),
        Text(f"\n{counts}. {saved}"),
    )
    raise typer.Exit(FAILS if frame["verdict"].isin(["fail", "error"]).any() else 0)


@app.command()
def reference(
    names: options.References = None,
    everything: options.Everything = False,
    as_published: options.OnlyPublished = False,
    record: options.Record = False,
) -> None:
    """Run built-in scenarios again, beside the published and recorded figures. Exits 1 on drift."""
    from cosim.cli.reference import chosen, lines_view, methods, rerun

    scenarios, drifted = chosen(names or (), everything), []
    for scenario in scenarios:
        with _progress() as progress:
            wanted = methods(scenario, everything, as_published, record)
            lines = rerun(scenario, wanted, record, progress)
        _print(lines_view(scenario, lines))
        if any(line.has_drifted for line in lines):
            drifted.append(scenario)
    if drifted:
        _print(Text(f"DRIFT from the record: {', '.join(drifted)}.", style="bold red"))
        raise typer.Exit(FAILS)
    _print(Text(f"{'Recorded' if record else 'As recorded'}: {len(scenarios)} of the scenarios."))


def _print(*views: RenderableType) -> None:
    Console(width=None if sys.stdout.isatty() else 100).print(*views, sep="\n")


def _kilowatts(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(
            f"write kW for each step, as 400,1400,3500, not {text}", field="--supply"
        ) from None


def _reserve(out: Path | None, *more: str) -> None:
    from cosim.results.folder import OutputFolder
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
    from cosim.report.terminal import result_view

    if out is not None:
        result.save(out)
    _print(result_view(result))
    if out is not None:
        _print(Text(f"\nResults are in {out}; open report.html."))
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
