"""The CPU time and size of report.html: `python -m benchmarks.report FOLDER`.

FOLDER is what `--out` wrote. The time includes importing the renderer, as in a real run.
"""

import json
import sys
import time
from pathlib import Path

from cosim.result import Result
from feeders.scenario.plan import load_plan


def main(folder: Path) -> None:
    # Not cosim.load, which would import the renderer before the clock starts.
    data = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    result = Result(**data, plan=load_plan(folder / "plan.json"), scripts=[])
    started = time.process_time()
    from cosim.report.pages import render

    size = len(render(result).encode())
    print(f"{result.scenario}: {time.process_time() - started:.2f} s, {size / 1e6:.2f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
