"""NC-ADMM on `ieee123-fault` from 0 to 50% loss: `python -m benchmarks.message_loss`.

It draws docs/images/message-loss.png anew.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cosim

LOSSES_PCT = (0, 10, 20, 30, 40, 50)
SEEDS = (0, 1, 2)


def main() -> None:
    runs = [
        [
            cosim.run("ieee123-fault", controller="nc-admm", message_loss=pct / 100, seed=seed)
            for seed in SEEDS
        ]
        for pct in LOSSES_PCT
    ]
    iterations = np.array([[each.iterations for each in row] for row in runs])
    objectives = np.array([[each.objective for each in row] for row in runs])
    gaps_pct = 100 * (1 - objectives / objectives[0, 0])
    for pct, row, counts, gaps in zip(LOSSES_PCT, runs, iterations, gaps_pct, strict=True):
        good = sum(each.holds and bool(each.converged) for each in row)
        print(f"{pct}% loss: {good} of {len(row)} converge and hold; {counts}; {gaps.round(2)}%")

    figure = Figure(figsize=(8, 2.8), layout="constrained")
    labels = ("Iterations, all plans together", "Objective below the loss-free run (%)")
    for axes, values, label in zip(
        figure.subplots(1, 2), (iterations, gaps_pct), labels, strict=True
    ):
        axes.plot(LOSSES_PCT, values, "o", color="0.65", markersize=4)
        axes.plot(LOSSES_PCT, np.median(values, axis=1), color="#1d62a8", label="median of 3 seeds")
        axes.set(xlabel="Messages lost (%)", title=label)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylim(bottom=0)
    figure.axes[0].legend()
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "message-loss.png", dpi=100)


if __name__ == "__main__":
    main()
