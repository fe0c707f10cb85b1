"""The arguments and options of the `cosim` command, each with its help."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from controllers.registry import CONTROLLERS

_CHOICES = ", ".join(CONTROLLERS)

Scenario = Annotated[
    str, Argument(metavar="SCENARIO", help="A built-in name, a TOML file, or a feeder.")
]
Feeder = Annotated[
    str,
    Argument(metavar="FEEDER", help="A built-in name, a .dss file, CSV tables, or a scenario."),
]
Plan = Annotated[Path, Argument(metavar="PLAN", help="A plan.json, or a CSV switching order.")]
References = Annotated[
    list[str] | None, Argument(metavar="[NAME]...", help="Default: the quick scenarios.")
]

Controller = Annotated[
    str | None, Option(metavar="NAME", help=f"One of {_CHOICES}. Default: the scenario's own.")
]
Controllers = Annotated[
    list[str] | None, Option(metavar="NAME", help=f"Only this one of {_CHOICES}; repeat for more.")
]
Faults = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="A faulted line, transformer or Bus.name; repeat for more."),
]
SweptFaults = Annotated[
    list[str] | None,
    Option(metavar="LINE", help="One case; repeat for more. Default: a line in each zone."),
]
Switches = Annotated[
    list[str] | None,
    Option(metavar="LINE", help="A further line that can be opened, or a pattern such as Line.*."),
]
SwitchesOnly = Annotated[
    bool, Option("--switches-only", help="Shed load only by opening switches, never singly.")
]
Supply = Annotated[
    str | None,
    Option(metavar="KW,KW,...", help="The supply at each step. Default: one unlimited step."),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="Write the results into this folder.")]
SweepOut = Annotated[
    Path | None, Option(metavar="DIR", help="Save each case here, and resume from what it holds.")
]
Repair = Annotated[bool, Option(help="Correct the model until the plan holds.")]
AsPublished = Annotated[
    bool, Option("--as-published", help="Run the paper's own method; implies --no-repair.")
]
AlsoPublished = Annotated[
    bool, Option("--as-published", help="With --controller, add the row of its published form.")
]
OnlyPublished = Annotated[
    bool, Option("--as-published", help="Run only each paper's own method, however slow it is.")
]
Engine = Annotated[str, Option(help="The OpenDSS that replays: dss-extensions or epri.")]
Seed = Annotated[int, Option(help="Seeds the controller's search and the lost messages.")]
TimeLimit = Annotated[
    float | None, Option(metavar="S", help="Stop a run after S seconds, with the best plan so far.")
]
Workers = Annotated[int | None, Option(metavar="N", help="Use a local Dask cluster of N workers.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use your own Dask cluster.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Cases at once. Default: one for each core.")]
MessageLoss = Annotated[
    float | None, Option(metavar="P", help="Lose each message with this probability.")
]
Everything = Annotated[bool, Option("--all", help="Every scenario, and its paper's own method.")]
Record = Annotated[bool, Option("--record", help="Rewrite the record; never the paper's figures.")]
Set = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the scenario, as limits.v_min_pu=0.92; repeat for more.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else.")]
NewScenario = Annotated[Path, Option(metavar="FILE", help="It must not exist yet.")]
BareFeeder = Annotated[
    str, Argument(metavar="FEEDER", help="A built-in name, a .dss file, or CSV tables.")
]
Port = Annotated[
    int | None, Option(metavar="N", help="The broker's port on 127.0.0.1. Default: a free one.")
]
Join = Annotated[bool, Option("--join", help="Use your own broker at --port, and start none.")]
Federates = Annotated[
    int, Option(metavar="N", help="How many the broker waits for, the plant included.")
]
Timeout = Annotated[float, Option(metavar="S", help="The longest wait for a peer, in seconds.")]
