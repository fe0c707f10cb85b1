"""The genetic algorithm of Section IV-A of Fu and others, with the rates of Section V-A."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from controllers.storm.dmpc.window import Chromosomes
from feeders.arrays import Bools, Floats, Ints
from feeders.scenario.schema import Schema

FLIP = SWAP = SLIDE = 0.3
CREW_CROSSOVER = CREW_MUTATION = 0.3
SWITCH_CROSSOVER = SWITCH_MUTATION = 0.1
GENERATIONS = 50


class SearchSettings(Schema):
    generations: Annotated[int, Field(ge=1, le=10_000)] | None = None
    parents: Annotated[int, Field(ge=1, le=100)] = 4
    offspring: Annotated[int, Field(ge=1, le=1000)] = 50  # of each parent


def first_generation(start: Chromosomes, settings: SearchSettings, rng: Generator) -> Chromosomes:
    """The start, and random routes with every switch allowed to close."""
    count = settings.parents * settings.offspring
    jobs = start.damages.shape[1]
    strangers = Chromosomes(
        rng.random((count, jobs)).argsort(axis=1),
        np.sort(rng.integers(0, jobs + 1, (count, start.cuts.shape[1])), axis=1),
        np.ones((count, *start.allowed.shape[1:]), dtype=bool),
    )
    return Chromosomes.joined(start, strangers)


def bred(
    population: Chromosomes, fitness: Floats, settings: SearchSettings, rng: Generator
) -> Chromosomes:
    """The offspring of a tournament's winners: the best of each of some random groups."""
    groups = np.array_split(rng.permutation(len(fitness)), settings.parents)
    winners = [int(group[fitness[group].argmin()]) for group in groups]
    return offspring(population.take(winners), settings.offspring, rng)


def offspring(parents: Chromosomes, each: int, rng: Generator) -> Chromosomes:
    size = len(parents) * each
    own = parents.take(np.arange(size) // each)
    mates = parents.take(rng.integers(0, len(parents), size))
    damages, cuts, allowed = own.damages, own.cuts, own.allowed
    jobs = damages.shape[1]

    chance = partial(chances, size, rng)
    if jobs:
        for operator, rate in ((flip, FLIP), (swap, SWAP), (slide, SLIDE)):
            damages = operator(damages, *two_places(size, jobs, rng, rate))
    if jobs and cuts.size:
        cuts = np.where(chance(CREW_CROSSOVER) & _tails(cuts.shape, rng), mates.cuts, cuts)
        mutated = chance(CREW_MUTATION) & _one_of(cuts.shape, rng)
        cuts = np.sort(np.clip(cuts + mutated * rng.choice([-1, 1], (size, 1)), 0, jobs), axis=1)
    if allowed.size:
        flat, theirs = allowed.reshape(size, -1), mates.allowed.reshape(size, -1)
        flat = np.where(chance(SWITCH_CROSSOVER) & _tails(flat.shape, rng), theirs, flat)
        flat = flat ^ (chance(SWITCH_MUTATION) & _one_of(flat.shape, rng))
        allowed = flat.reshape(allowed.shape)
    return Chromosomes(damages, cuts, allowed)


def chances(size: int, rng: Generator, rate: float) -> Bools:
    return rng.random((size, 1)) < rate


def two_places(size: int, places: int, rng: Generator, rate: float) -> tuple[Ints, Ints]:
    """Equal, which changes nothing, for the chromosomes that are passed over."""
    one, other = rng.integers(0, places, (2, size, 1))
    return one, np.where(chances(size, rng, rate), other, one)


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
