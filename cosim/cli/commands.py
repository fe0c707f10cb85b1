"""The `cosim` command. Heavy libraries are imported inside the commands that need them."""

import atexit
import gc
import io
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console, RenderableType
from rich.text import Text

from cosim.cli import options
from feeders.errors import CosimError, InputError

if TYPE_CHECKING:
    from cosim.result import Result
    from feeders.scenario.scenario import Scenario

FAILS, BAD_INPUT = 1, 2

app = typer.Typer(
    help="Restore a distribution feeder, and check the plan in OpenDSS.",
    epilog="Exit codes: 0 the plan holds, 1 it does not, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"restoration-cosim {version('restoration-cosim')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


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
def inspect(
    feeder: options.Feeder,
    switch: options.Switches = None,
    changes: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Show a feeder's zones, switches and AC state, and what was simplified in reading it."""
    from cosim import inspection

    found = inspection.inspect(_changed(feeder, changes), switches=switch or ())
    if as_json:
        print(json.dumps(found.model_dump(mode="json"), indent=1))
    else:
        _print(inspection.inspection_view(found))


@app.command()
def init(
    feeder: options.BareFeeder,
    out: options.NewScenario = Path("scenario.toml"),
    fault: options.Faults = None,
    switch: options.Switches = None,
) -> None:
    """Write a commented scenario for a feeder, to start from."""
    from cosim.cli.starter import write_starter

    write_starter(feeder, out, fault or (), switch or ())
    print(f"Wrote {out}. Edit it, and give it to `cosim run`.")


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
    changes: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Plan a restoration, replay it in OpenDSS, and correct it until it holds."""
    from cosim import api

    _reserve(out, "plan.json")
    with _progress() as progress:
        result = api.run(
            _changed(scenario, changes, controller),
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
    _finish(result, out, as_json)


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
    changes: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Replay anyone's plan in OpenDSS, and check every step."""
    from cosim import api

    _reserve(out)
    if out is not None and plan.suffix.lower() == ".csv" and plan.resolve().parent == out.resolve():
        raise InputError("the results could replace it; choose another folder", where=str(plan))
    result = api.validate(
        _changed(scenario, changes),
        plan,
        faults=fault or (),
        supply_kw=_kilowatts(supply),
        switches=switch or (),
        switches_only=switches_only,
        engine=engine,
    )
    _finish(result, out, as_json)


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
    changes: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Run every controller that fits, beside the central MILP. Exits 1 if no plan holds."""
    from cosim import comparison
    from cosim.report.terminal import frame_view

    with _progress() as progress:
        frame = comparison.compare(
            _changed(scenario, changes),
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
    if as_json:
        print(frame.to_json(orient="records", indent=1))
    else:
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
    changes: options.Set = None,
) -> None:
    """Restore after a fault in every zone, in turn. Exits 1 if any case fails."""
    from cosim import sweeps
    from cosim.report.terminal import frame_view, section
    from cosim.sweeps.rows import SHOWN

    with _progress() as progress:
        frame = sweeps.sweep(
            _changed(feeder, changes, controller),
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
def federate(
    scenario: options.Scenario,
    fault: options.Faults = None,
    supply: options.Supply = None,
    switch: options.Switches = None,
    switches_only: options.SwitchesOnly = False,
    out: options.Out = None,
    engine: options.Engine = "dss-extensions",
    port: options.Port = None,
    join: options.Join = False,
    federates: options.Federates = 2,
    timeout: options.Timeout = 60,
    changes: options.Set = None,
) -> None:
    """Offer the plant as a HELICS federate, for a controller in another process."""
    from cosim.federate import check_options, serve
    from cosim.plant import Plant

    check_options(port, join, federates, timeout)
    _reserve(out, "plan.json")
    with Plant(
        _changed(scenario, changes),
        faults=fault or (),
        supply_kw=_kilowatts(supply),
        switches=switch or (),
        switches_only=switches_only,
        engine=engine,
    ) as plant:
        try:
            serve(
                plant, port, join, federates, timeout, lambda at: print(f"Broker: {at}", flush=True)
            )
        except (CosimError, KeyboardInterrupt):
            if out is not None:
                with suppress(InputError):  # no step was taken
                    plant.result().save(out)
                    print(f"cosim: the steps so far are in {out}.", file=sys.stderr)
            raise
        result = plant.result()
    _finish(result, out)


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


def _changed(
    source: str, changes: list[str] | None, controller: str | None = None
) -> "str | Scenario":
    from cosim.cli.overrides import overridden

    return overridden(source, changes, controller)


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


def _finish(result: "Result", out: Path | None, as_json: bool = False) -> None:
    from cosim.report.terminal import result_view
    from cosim.storage import result_json

    if out is not None:
        result.save(out)
    if as_json:
        print(result_json(result), end="")
    else:
        _print(result_view(result))
    if out is not None and not as_json:
        _print(Text(f"\nResults are in {out}; open report.html."))
    raise typer.Exit(0 if result.holds else FAILS)


def main() -> None:
    # A feeder is many small objects that all live to the end, so searching them gains nothing.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy Windows console lacks many letters
    try:
        app()
    except CosimError as error:
        print(f"cosim: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILS)
