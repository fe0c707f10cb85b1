"""The figures of docs/performance.md: `python -m benchmarks.storm STUDY [ARGUMENT ...]`.

    savings, published   real time against pre-designed, by our method and by the paper's
    first-plans          how many hold in AC, with and without the agents' power flow
    search, dispatch     the ablation of each of the two levels
    large                a storm on IEEE 8500
    aitken, optimum      the paper's claims on Aitken's step and on its search
    write                writes the targeted storms

Arguments name the storms to run, such as `5` or `5-targeted`. `node44-shen:3` is a drawn storm with
three damages on that feeder. Times are CPU seconds.
"""

import sys

from threadpoolctl import threadpool_limits

from benchmarks.storm import claims, dispatch, large, savings, search, targeted

STUDIES = {
    "savings": savings.ours,
    "published": savings.published,
    "first-plans": dispatch.first_plans,
    "search": search.ablation,
    "dispatch": dispatch.ablation,
    "large": large.run,
    "aitken": claims.aitken,
    "optimum": claims.optimum,
    "write": targeted.write,
}

if len(sys.argv) < 2 or sys.argv[1] not in STUDIES:
    sys.exit(__doc__)
with threadpool_limits(limits=1):
    STUDIES[sys.argv[1]](*sys.argv[2:])
