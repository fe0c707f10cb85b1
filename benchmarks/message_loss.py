"""NC-ADMM on `ieee123-fault` from 0 to 50% loss: `python -m benchmarks.message_loss`."""

import numpy as np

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


if __name__ == "__main__":
    main()
