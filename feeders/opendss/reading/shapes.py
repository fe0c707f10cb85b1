"""Reads the daily and yearly shapes of a feeder's loads and generators."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import is_yes, numbers
from feeders.opendss.text.syntax import defined, unquoted

_SAMPLES = 60  # in each step


class Shape(NamedTuple):
    """It repeats. As in OpenDSS, the first of evenly spaced values holds until the first interval
    ends."""

    values: Floats
    interval_h: float = 1.0
    hours: Floats | None = None  # of each value, where they are not evenly spaced
    is_actual: bool = False  # in kW, and not a factor

    def means(self, start_hour: float, step_hours: float, steps: int) -> Floats:
        at = start_hour + step_hours * (np.arange(steps * _SAMPLES) + 0.5) / _SAMPLES
        if self.hours is None:
            samples = self.values[(at // self.interval_h).astype(int) % len(self.values)]
        else:
            samples = np.interp(at % (self.hours[-1] or 1), self.hours, self.values)
        return np.asarray(samples.reshape(steps, _SAMPLES).mean(axis=1).round(12).clip(0))


def shape_names(commands: Iterable[str]) -> list[str]:
    made = (unquoted(defined(each)).lower() for each in commands if "loadshape" in each.lower())
    return ["default", *(e.removeprefix("loadshape.") for e in made if e.startswith("loadshape."))]


def followed_shapes(commands: Sequence[str], names: Sequence[str], yearly: bool) -> dict[str, str]:
    """Of each element that follows one. `yearly` says which comes first where it has both."""
    with closing(DssExtensions()) as engine:
        engine.start_from(commands)
        keys = ("yearly", "daily") if yearly else ("daily", "yearly")
        found = {n: a or b for n, (a, b) in zip(names, engine.ask(names, *keys), strict=True)}
        with_status = [name for name in names if name.startswith(("Load.", "Generator."))]
        for name, (status,) in zip(with_status, engine.ask(with_status, "status"), strict=True):
            found[name] *= status != "fixed"
    return {name: shape for name, shape in found.items() if shape}


def read_shapes(commands: Sequence[str], names: Sequence[str]) -> dict[str, Shape]:
    with closing(DssExtensions()) as engine:
        engine.start_from(commands)
        full = [f"LoadShape.{name}" for name in names]
        answers = engine.ask(full, "mult", "interval", "hour", "useactual")
    return {
        name: Shape(
            np.array(numbers(values)),
            float(interval),
            None if float(interval) else np.array(numbers(hours)),
            is_yes(is_actual),
        )
        for name, (values, interval, hours, is_actual) in zip(names, answers, strict=True)
    }
