"""The cost of one step of `cosim.Plant` on IEEE 123: `python -m benchmarks.plant`.

The target is for the time that a caller waits. CPU time is that of this process and of the
engine's, which forks its next copy while the step is being checked.
"""

import statistics
import time

import psutil

import cosim

STEPS, BATCHES, TARGET_MS = 100, 5, 10
ISOLATED = {"Sw4": "open", "Sw5": "open"}
KINDS = {
    "a tie opens and closes": lambda n: {
        "switches": ISOLATED | {"Sw7": "closed" if n % 2 else "open"}
    },
    "a load's share changes": lambda n: {"switches": ISOLATED, "loads": {"s48": n / STEPS}},
}


def engine_seconds() -> float:
    return sum(sum(each.cpu_times()[:4]) for each in psutil.Process().children(recursive=True))


def main() -> None:
    print(f"ms a step, the median of {BATCHES} batches of {STEPS}; the target is {TARGET_MS}")
    with cosim.Plant("ieee123", faults=["Line.L73"]) as plant:
        for kind, orders in KINDS.items():
            batches = []
            for _ in range(BATCHES):
                plant.reset()
                before = engine_seconds(), time.process_time(), time.perf_counter()
                for number in range(STEPS):
                    plant.step(orders(number))
                after = engine_seconds(), time.process_time(), time.perf_counter()
                batches.append([1000 * (b - a) / STEPS for a, b in zip(before, after, strict=True)])
            engine, own, wall = map(statistics.median, zip(*batches, strict=True))
            print(f"{kind}: {wall:.1f}; CPU {engine + own:.1f}, of which the engine {engine:.1f}")


if __name__ == "__main__":
    main()
