"""The genetic algorithm of Section IV-A of Fu and others, with the rates of Section V-A."""

from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from controllers.agents.context import Context
from controllers.storm.dmpc.window import Chromosomes, Window, crew_at
from feeders.arrays import Bools, Floats, Ints
from feeders.scenario.schema import Schema

FLIP = SWAP = SLIDE = 0.3
CREW_CROSSOVER = CREW_MUTATION = 0.3
SWITCH_CROSSOVER = SWITCH_MUTATION = 0.1
HAND_OVER, EXCHANGE = 0.3, 0.2  # ours

_PRICE_EVERY = 10  # generations
_MOST_PRICED_AT_ONCE = 6
_NEGLIGIBLE = 3e-4  # of the fitness


class SearchSettings(Schema):
    generations: Annotated[int, Field(ge=1, le=10_000)] = 50
    parents: Annotated[int, Field(ge=1, le=100)] = 4
    offspring: Annotated[int, Field(ge=1, le=1000)] = 50  # of each parent


def search(
    window: Window, seeds: Chromosomes, settings: SearchSettings, rng: Generator, context: Context
) -> Chromosomes:
    """The best chromosome, whose every step the subsystems have dispatched."""
    size = settings.parents * settings.offspring
    population = Chromosomes.joined(seeds, _strangers(seeds, max(size + 1 - len(seeds), 0), rng))
    best = seeds.take([0])
    bred: set[bytes] = set()
    for generation in range(1, settings.generations + 1):
        context.progress(f"generation {generation}")
        is_last = generation == settings.generations or context.seconds_left <= 0
        fitness = window.fitness(population)
        if is_last or generation % _PRICE_EVERY == 0:
            best = _best_priced(window, population, best)
            if is_last:
                break
            population = Chromosomes.joined(best, population)
            fitness = window.fitness(population)
        parents = population.take(_tournament(population, fitness, settings.parents, bred, rng))
        children = offspring(parents, settings.offspring, rng)
        population = Chromosomes.joined(parents.take([0]), children)
    return best


def _best_priced(window: Window, population: Chromosomes, known: Chromosomes) -> Chromosomes:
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


def _strangers(seeds: Chromosomes, count: int, rng: Generator) -> Chromosomes:
    """Random routes, with every switch allowed to close."""
    jobs = seeds.damages.shape[1]
    return Chromosomes(
        rng.random((count, jobs)).argsort(axis=1),
        np.sort(rng.integers(0, jobs + 1, (count, seeds.cuts.shape[1])), axis=1),
        np.ones((count, *seeds.allowed.shape[1:]), dtype=bool),
    )


def _tournament(
    population: Chromosomes, fitness: Floats, count: int, bred: set[bytes], rng: Generator
) -> list[int]:
    """The leader, and the winners of random groups.

    Routes that have had offspring win no group, or all parents would soon be the leader's clones.
    """
    routes = np.hstack([population.damages, population.cuts])
    winners = [int(fitness.argmin())]
    bred.add(routes[winners[0]].tobytes())
    for group in np.array_split(rng.permutation(len(fitness)), count)[1:]:
        ranked = group[np.argsort(fitness[group], kind="stable")].tolist()
        winners.append(next((r for r in ranked if routes[r].tobytes() not in bred), ranked[0]))
        bred.add(routes[winners[-1]].tobytes())
    return winners


def offspring(parents: Chromosomes, each: int, rng: Generator) -> Chromosomes:
    size = len(parents) * each
    own = parents.take(np.arange(size) // each)
    mates = parents.take(rng.integers(0, len(parents), size))
    damages, cuts, allowed = own.damages, own.cuts, own.allowed
    jobs = damages.shape[1]

    def chance(rate: float) -> Bools:
        return rng.random((size, 1)) < rate

    def two_places(rate: float) -> tuple[Ints, Ints]:
        """Equal, which changes nothing, for the chromosomes that are passed over."""
        one, other = rng.integers(0, jobs, (2, size, 1))
        return one, np.where(chance(rate), other, one)

    if jobs:
        for operator, rate in ((flip, FLIP), (swap, SWAP), (slide, SLIDE)):
            damages = operator(damages, *two_places(rate))
    if jobs and cuts.size:
        cuts = np.where(chance(CREW_CROSSOVER) & _tails(cuts.shape, rng), mates.cuts, cuts)
        mutated = chance(CREW_MUTATION) & _one_of(cuts.shape, rng)
        cuts = np.sort(np.clip(cuts + mutated * rng.choice([-1, 1], (size, 1)), 0, jobs), axis=1)
        damages, cuts = hand_over(damages, cuts, *two_places(HAND_OVER), chance(0.5))
        one, other = rng.integers(0, cuts.shape[1] + 1, (2, size, 1))
        other = np.where(chance(EXCHANGE), other, one)
        damages, cuts = exchange(damages, cuts, one, other, chance(0.5))
    if allowed.size:
        flat, theirs = allowed.reshape(size, -1), mates.allowed.reshape(size, -1)
        flat = np.where(chance(SWITCH_CROSSOVER) & _tails(flat.shape, rng), theirs, flat)
        flat = flat ^ (chance(SWITCH_MUTATION) & _one_of(flat.shape, rng))
        allowed = flat.reshape(allowed.shape)
    return Chromosomes(damages, cuts, allowed)


def _tails(shape: tuple[int, ...], rng: Generator) -> Bools:
    return np.arange(shape[1]) >= rng.integers(0, shape[1], (shape[0], 1))


def _one_of(shape: tuple[int, ...], rng: Generator) -> Bools:
    return np.asarray(np.arange(shape[1]) == rng.integers(0, shape[1], (shape[0], 1)))


def flip(damages: Ints, one: Ints, other: Ints) -> Ints:
    """Reverses each row between two places."""
    place = np.arange(damages.shape[1])
    inside = (place >= np.minimum(one, other)) & (place <= np.maximum(one, other))
    return np.take_along_axis(damages, np.where(inside, one + other - place, place), axis=1)


def swap(damages: Ints, one: Ints, other: Ints) -> Ints:
    place = np.arange(damages.shape[1])
    picks = np.where((place == one) | (place == other), one + other - place, place)
    return np.take_along_axis(damages, picks, axis=1)


def slide(damages: Ints, start: Ints, end: Ints) -> Ints:
    """Moves one damage to another place; those between close up."""
    place = np.arange(damages.shape[1])
    inside = (place >= np.minimum(start, end)) & (place <= np.maximum(start, end))
    picks = np.where(place == end, start, place + inside * np.sign(end - start))
    return np.take_along_axis(damages, picks, axis=1)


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
