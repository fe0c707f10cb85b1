"""`nc-admm` beside the default controller: `python -m benchmarks.robustness`.

The cases are the first twenty synthetic feeders of `benchmarks.stressed`.
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import cosim
from benchmarks.stressed import SEEDS, stressed_scenario
from benchmarks.transmission import heading, row

SAMPLE = SEEDS[:20]


def main(folder: Path) -> None:
    scenarios = [stressed_scenario(folder, seed) for seed in SAMPLE]
    gaps = ("Median gap %", "Mean %", "Worst %")
    heading("Controller", "Hold", "Converge", *gaps, "Median CPU s", "Worst s")
    default = None
    for controller in ("branch-exchange", "nc-admm"):
        results, clock = [], [time.process_time()]
        for scenario in scenarios:
            results.append(cosim.run(scenario, controller=controller))
            clock.append(time.process_time())
        objectives, seconds = np.array([each.objective or 0 for each in results]), np.diff(clock)
        default = objectives if default is None else default
        gaps_pct = 100 * (1 - objectives / default)
        figures = np.median(gaps_pct), gaps_pct.mean(), gaps_pct.max(), np.median(seconds)
        row(
            f"`{controller}`",
            sum(each.holds for each in results),
            sum(bool(each.converged) for each in results),
            *(f"{each:.1f}" for each in (*figures, seconds.max())),
        )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
