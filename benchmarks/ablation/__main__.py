"""python -m benchmarks.ablation hierarchical-admm|nodal-admm|tl-atc|nc-admm [WORD ...]

The words pick departures by their labels. COSIM_TEST_FEEDERS names the folder of others' feeders.
"""

import sys

from benchmarks.ablation import nc_admm, sequence, tl_atc
from benchmarks.ablation.table import print_table

ABLATIONS = {
    "hierarchical-admm": [sequence.HIERARCHICAL, sequence.REAL_SIZE],
    "nodal-admm": [sequence.NODAL],
    "tl-atc": [tl_atc.ABLATION, tl_atc.LATER_STEPS],
    "nc-admm": [nc_admm.ABLATION, nc_admm.SHORT_OF_SUPPLY, nc_admm.FEW_LOADS, nc_admm.LARGE_FEEDER],
}

if __name__ == "__main__":
    controller, *words = sys.argv[1:]
    for ablation in ABLATIONS[controller]:
        print_table(controller, ablation, words)
