"""Many small, dense programmes in a row, through one HiGHS."""

from typing import Any, NamedTuple, cast

import highspy
import numpy as np

from feeders.arrays import Bools, Floats

_ROW_WISE, _MAXIMISE = 2, -1
# On programmes this small, presolve, cuts and all heuristics but RENS cost more than they save.
_OPTIONS = {
    "presolve": "off",
    "mip_rel_gap": 0.0,
    "mip_max_nodes": 100,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 0,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Optimum(NamedTuple):
    x: Floats
    prices: Floats  # of the rows; they mean nothing where some x is whole


class DenseSolver:
    def __init__(self) -> None:
        self._highs = cast(Any, highspy.Highs())  # its stubs insist on exact dtypes
        self._highs.silent()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)

    def maximise(
        self,
        gains: Floats,
        most: Floats,
        matrix: Floats,
        room: Floats,
        penalties: Floats,
        is_whole: Bools | None = None,
        gap: float = 0.0,
    ) -> Optimum:
        """Maximise gains · x − penalties · max(matrix x − room, 0), with 0 ≤ x ≤ most."""
        rows, count = matrix.shape
        columns = np.empty((rows, count + 1), dtype=np.int32)
        columns[:, :-1], columns[:, -1] = np.arange(count), count + np.arange(rows)
        whole = np.zeros(count + rows, dtype=np.int32)
        if is_whole is not None:
            whole[:count] = is_whole
            self._highs.setOptionValue("mip_abs_gap", gap)
        self._highs.passModel(
            *(count + rows, rows, columns.size, _ROW_WISE, _MAXIMISE, 0.0),
            np.concatenate([gains, -penalties]),
            np.zeros(count + rows),
            np.concatenate([most, np.full(rows, np.inf)]),
            np.full(rows, -np.inf),
            room,
            np.arange(0, columns.size + 1, count + 1, dtype=np.int32),
            columns.ravel(),
            np.concatenate([matrix, np.full((rows, 1), -1.0)], axis=1).ravel(),
            whole,
        )
        self._highs.run()
        found = self._highs.getSolution()
        if not found.value_valid:  # x = 0 is always a solution
            return Optimum(np.zeros(count), np.zeros(rows))
        x = np.minimum(np.maximum(found.col_value[:count], 0), most)
        return Optimum(np.where(whole[:count], x.round(), x), np.abs(found.row_dual))
