"""How long a storm takes on a large feeder."""

import time

from benchmarks.storm.runs import in_ac
from controllers.storm.dmpc.controller import Dmpc


def run(*chosen: str) -> None:
    for storm in chosen or ("ieee8500:2",):
        started, outcome = time.process_time(), in_ac(storm, Dmpc)
        proposal, findings = outcome.chosen.proposal, outcome.chosen.replay.findings
        print(
            f"{storm}: ${proposal.objective:.1f}; {sum(not each for each in findings)} of "
            f"{len(findings)} steps hold; converged {proposal.converged}; "
            f"{proposal.details['agents']} agents, {outcome.effort.iterations} iterations, "
            f"{time.process_time() - started:.0f} s",
            flush=True,
        )
