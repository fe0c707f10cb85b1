"""Our search: the paper's genetic algorithm on a lower bound, with the agents pricing its best."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from controllers.agents.context import Context
from controllers.storm.dmpc import genetic
from controllers.storm.dmpc.genetic import SearchSettings, chances, slide, two_places
from controllers.storm.dmpc.window import Chromosomes, Window, crew_at
from feeders.arrays import Bools, Ints

HAND_OVER, EXCHANGE = 0.3, 0.2
MOST_GENERATIONS = 400
_MOST_PRICED_AT_ONCE = 6
# Of the fitness: a gain that does not count, and how far a price may lie above the best bound.
_NEGLIGIBLE, _MISLED = 3e-4, 0.01
_PRICE_NOISE = 1e-4  # of all load


class Found(NamedTuple):
    best: Chromosomes  # one, whose every step the subsystems have dispatched
    is_settled: bool  # False if a limit on generations or time ended the search


def search(
    window: Window, start: Chromosomes, settings: SearchSettings, rng: Generator, context: Context
) -> Found:
    population, best = genetic.first_generation(start, settings, rng), start
    most, lowest, idle = settings.generations or MOST_GENERATIONS, np.inf, 0
    for generation in range(1, most + 1):
        context.progress(f"generation {generation}")
        fitness = window.fitness(population)
        has_gained = fitness.min() + _NEGLIGIBLE * abs(fitness.min()) < lowest
        lowest, idle = (fitness.min(), 0) if has_gained else (lowest, idle + 1)
        is_idle = idle >= patience(start.damages.shape[1])
        is_last = generation == most or context.seconds_left <= 0
        if is_idle or is_last:
            best = best_priced(window, population, best)
            population = Chromosomes.joined(best, population)
            fitness = window.fitness(population)
            if is_idle and fitness[0] <= lowest * (1 + _MISLED) + _PRICE_NOISE * window.outage_cost:
                return Found(best, True)
            if is_last:
                break
            lowest, idle = fitness[0], 0
        children = between_crews(genetic.bred(population, fitness, settings, rng), rng)
        population = Chromosomes.joined(population.take([int(fitness.argmin())]), children)
    return Found(best, False)


def patience(jobs: int) -> int:
    """The generations without a gain that end a search. Its moves grow with the pairs of jobs."""
    return min(jobs * (jobs + 1) // 2, genetic.GENERATIONS)


def best_switching(window: Window, start: Chromosomes) -> Chromosomes:
    """For a window of one step: change one gene or two, for as long as that gains."""
    single = np.eye(start.allowed.shape[2], dtype=bool)
    changes = [
        np.zeros(len(single), dtype=bool),
        *single,
        *(a | b for a, b in combinations(single, 2)),
    ]
    best = best_priced(window, start, start)
    while True:
        allowed = np.concatenate([best.allowed ^ np.array(changes)[:, None], best.allowed | True])
        copies = best.take(np.zeros(len(allowed), dtype=int))
        before, best = best, best_priced(window, replace(copies, allowed=allowed), best)
        if (best.allowed == before.allowed).all():
            return best


def best_priced(window: Window, population: Chromosomes, known: Chromosomes) -> Chromosomes:
    """Prices the most promising, until no other could gain by its lower bound."""
    pool = Chromosomes.joined(known, population)
    priced: list[int] = []
    fitness = window.fitness(pool)
    for _ in range(_MOST_PRICED_AT_ONCE):
        row = int(fitness.argmin())
        if priced and fitness[priced].min() <= fitness[row] * (1 + _NEGLIGIBLE):
            break
        for state in window.states(pool.take([row])):
            window.island_costs.price(state)
        priced.append(row)
        fitness = window.fitness(pool)
    if all(map(window.island_costs.is_priced, window.states(known))):
        priced.insert(0, 0)
    return pool.take([priced[int(fitness[priced].argmin())]])


def between_crews(children: Chromosomes, rng: Generator) -> Chromosomes:
    """Two more operators. The paper's shift the damages of every crew at once."""
    damages, cuts = children.damages, children.cuts
    size, jobs = damages.shape
    if jobs and cuts.size:
        places = two_places(size, jobs, rng, HAND_OVER)
        damages, cuts = hand_over(damages, cuts, *places, chances(size, rng, 0.5))
        crews = two_places(size, cuts.shape[1] + 1, rng, EXCHANGE)
        damages, cuts = exchange(damages, cuts, *crews, chances(size, rng, 0.5))
    return Chromosomes(damages, cuts, children.allowed)


def hand_over(
    damages: Ints, cuts: Ints, start: Ints, end: Ints, joins_earlier: Bools
) -> tuple[Ints, Ints]:
    """A slide that takes the counts along, so that no other damage changes its crew."""
    without = cuts - (cuts > start)
    moved = without + ((without > end) | (joins_earlier & (without == end)))
    return slide(damages, start, end), np.where(start == end, cuts, moved)


def exchange(
    damages: Ints, cuts: Ints, one: Ints, other: Ints, keeps_first: Bools
) -> tuple[Ints, Ints]:
    """Two crews trade their routes, or all of them but the first damage."""
    crew = crew_at(damages, cuts)
    starts = np.take_along_axis(np.pad(cuts, ((0, 0), (1, 0))), crew, axis=1)
    turn = np.arange(damages.shape[1]) - starts
    is_traded = ((crew == one) | (crew == other)) & (turn >= keeps_first)
    crew = np.where(is_traded, one + other - crew, crew)
    order = np.argsort(crew * damages.shape[1] + turn, axis=1)
    ends = (crew[:, :, None] <= np.arange(cuts.shape[1])).sum(axis=1)
    return np.take_along_axis(damages, order, axis=1), ends
