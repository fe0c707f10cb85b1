"""What a run or a validation gives back."""

from pathlib import Path
from typing import TYPE_CHECKING

from cosim.report.pages import render_summary
from cosim.report.terminal import as_text, result_view
from cosim.results.data import ResultData
from cosim.results.tables import frame
from cosim.storage import read, save

if TYPE_CHECKING:
    from pandas import DataFrame


class Result(ResultData):
    """A plan and its replay. The fields are those of result.json; see docs/results.md."""

    def table(self, name: str = "steps") -> "DataFrame":
        """`steps`, `sheet`, `switching`, `violations`, `warnings`, `protection`, `voltages`,
        `loadings`, `attempts`, `residuals`, `energy`, `storage`, `islands`, `crews` or
        `boundaries`, as a pandas frame."""
        return frame(self, name)

    def save(self, folder: str | Path) -> None:
        """Write the files that `--out` writes."""
        save(self, Path(folder))

    def __str__(self) -> str:
        return as_text(result_view(self))

    def _repr_html_(self) -> str:
        return render_summary(self)

    def __repr__(self) -> str:
        name = ", ".join(filter(None, (self.scenario, self.controller)))
        return f"<Result {name}: {self.verdict}>"


def load(folder: str | Path) -> Result:
    """Open a result that `--out` or `Result.save` wrote."""
    return read(Result, folder)
