"""`ieee123-fault` over links that lose messages: `python -m benchmarks.message_loss`.

A gap is to the default controller's plan without loss. A range is over the seeds.
"""

import cosim
from benchmarks.transmission import gap_pct, heading, row

LOSSES_PCT = (0, 10, 30, 50)
SEEDS = (0, 1, 2)


def _span(figures: list[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(each, form) for each in (min(figures), max(figures))))


def main() -> None:
    best = cosim.run("ieee123-fault").objective or 0
    heading("Controller", "Loss %", "Hold", "Converge", "Gap %", "Message rounds")
    for controller in ("branch-exchange", "nc-admm"):
        for pct in LOSSES_PCT:
            results = [
                cosim.run("ieee123-fault", controller=controller, message_loss=pct / 100, seed=seed)
                for seed in SEEDS
            ]
            row(
                f"`{controller}`",
                pct,
                sum(each.holds for each in results),
                sum(bool(each.converged) for each in results),
                _span([gap_pct(each.objective or 0, best) for each in results], ".2f"),
                _span([each.message_rounds for each in results], ",.0f"),
            )


if __name__ == "__main__":
    main()
