"""A row sums over the cases, and sets each case's objective against the whole method's."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import cosim
from benchmarks.transmission import heading, row

Change = dict[str, Any]  # a setting, or the dotted name of what is replaced


class Ablation(NamedTuple):
    departures: Callable[[], dict[str, Change]]
    cases: Callable[[], Iterable[Any]]
    most_seconds: float = 30  # for one case
    columns: Mapping[str, Callable[[list[cosim.Result]], str]] = {}  # beside the usual ones
    settings: Mapping[str, Any] = {}  # of every row


def measured(
    controller: str, ablation: Ablation, change: Change
) -> tuple[list[cosim.Result], float]:
    settings = {key: value for key, value in change.items() if "." not in key}
    options: dict[str, Any] = {
        "settings": {**ablation.settings, **settings},
        "time_limit_s": ablation.most_seconds,
    }
    with ExitStack() as stack:
        for name in change.keys() - settings.keys():
            replaced: AbstractContextManager[Any] = patch(name, change[name])
            stack.enter_context(replaced)
        started = time.process_time()
        results = [cosim.run(each, controller=controller, **options) for each in ablation.cases()]
        return results, time.process_time() - started


def print_table(controller: str, ablation: Ablation, words: Sequence[str]) -> None:
    departures = {
        label: change
        for label, change in ablation.departures().items()
        if not words or any(word in label for word in words)
    }
    if words and not departures and "Nothing" not in words:
        return
    usual = ("Hold", "Converge", "Replays", "Mean loss %", "Worst %", "Iterations", "CPU s")
    heading("Turned off", *usual, *ablation.columns)
    whole = None
    for label, change in ({"Nothing": {}} | departures).items():
        results, seconds = measured(controller, ablation, change)
        costs = np.array(
            [(each.objective or 0) * (1 if each.minimises else -1) for each in results]
        )
        whole = costs if whole is None else whole
        losses = 100 * (costs - whole) / np.abs(whole)
        row(
            label,
            sum(each.holds for each in results),
            sum(bool(each.converged) for each in results),
            sum(len(each.attempts) for each in results),
            *(f"{round(each, 2) + 0.0:.2f}" for each in (losses.mean(), losses.max())),
            f"{sum(each.iterations for each in results):,}",
            f"{seconds:.0f}",
            *(cell(results) for cell in ablation.columns.values()),
        )
