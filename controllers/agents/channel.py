"""The seeded links between the agents of one run."""

import math

import numpy as np

from feeders.arrays import Bools, Ints
from feeders.scenario.sections.communication import Communication


class Channel:
    """Keeps the clock, in rounds of messages, and decides which messages are lost."""

    def __init__(self, settings: Communication | None = None, seed: int = 0) -> None:
        self.settings = settings or Communication()
        self.is_perfect = self.settings.is_perfect
        self.round = 0
        self.stopping_tests = 0
        # The round in which the stalest value was sent, among those handed over since its reset.
        self.stalest: float = math.inf
        self._random = np.random.default_rng([seed, 1])

    def survives(self, senders: Ints) -> Bools:
        """Whether each message that is sent in this round will arrive."""
        arrives: Bools = self._random.random(len(senders)) >= self.settings.message_loss
        for silence in self.settings.silences:
            if 0 <= self.round - silence.from_round < silence.rounds:
                arrives &= senders != silence.agent - 1
        return arrives

    def resend_until_heard(self, senders: Ints) -> int:
        """Let the rounds pass until every message has arrived. Returns how many were sent."""
        sent = 0
        while senders.size:
            sent += senders.size
            senders = senders[~self.survives(senders)]
            self.round += bool(senders.size)
            for silence in self.settings.silences:
                is_silent = 0 <= self.round - silence.from_round < silence.rounds
                if is_silent and senders.size and (senders == silence.agent - 1).all():
                    self.round = silence.from_round + silence.rounds
        self.round += self.settings.delay_rounds
        return sent

    @property
    def waiting_seconds(self) -> float:
        """One link's latency for each round, and two for each stopping test: up and back."""
        return (self.round + 2 * self.stopping_tests) * self.settings.latency_ms / 1000
