"""The figures of docs/performance.md: `python -m benchmarks.storm STUDY [ARGUMENT ...]`.

    savings, published   real time against pre-designed, by our method and by the paper's
    first-plans          how many hold in AC, with and without the agents' power flow
    upper, prices, cold  the ablation of the search
    lower                the ablation of the dispatch
    aitken, optimum      the paper's claims on Aitken's step and on its search
    write                writes the targeted storms

Arguments name the storms to run, such as `5` or `5-targeted`. Times are CPU seconds.
"""

import sys

from threadpoolctl import threadpool_limits

from benchmarks.storm import ablation, claims, savings, targeted

STUDIES = {
    "savings": savings.ours,
    "published": savings.published,
    "first-plans": ablation.first_plans,
    "upper": ablation.upper_level,
    "prices": ablation.agents_prices,
    "cold": ablation.cold_search,
    "lower": ablation.lower_level,
    "aitken": claims.aitken,
    "optimum": claims.optimum,
    "write": targeted.write,
}

if len(sys.argv) < 2 or sys.argv[1] not in STUDIES:
    sys.exit(__doc__)
with threadpool_limits(limits=1):
    STUDIES[sys.argv[1]](*sys.argv[2:])
