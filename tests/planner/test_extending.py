"""The three ways to extend jaxnc that the page on its architecture describes."""

import math
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats
from support import assert_matches, key, standard_normal

import jaxnc
from jaxnc import readers
from jaxnc.auto.planner import fitting, search
from jaxnc.auto.planner.candidates import Found
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.proposal import Proposal


class Ring(NamedTuple):
    radius: float
    width: float

    def log_prob(self, points):
        radii = np.linalg.norm(points, axis=1)
        return stats.norm.logpdf(radii, *self) - np.log(2 * np.pi * radii)

    def sample_pairs(self, rng, count):
        points = rng.normal(*self, (count, 2)) * np.exp(2j * np.pi * rng.random((count, 2)))
        return np.stack([points.real, points.imag], axis=-1)


def rings(pool):
    def fit(pool):
        radius = pool.mean(radii := np.linalg.norm(pool.points, axis=1))
        return Proposal.of([Ring(radius, pool.mean((radii - radius) ** 2) ** 0.5)])

    yield fit


def test_a_new_kind_of_component_wins_where_it_fits(monkeypatch):
    monkeypatch.setattr(fitting, "KINDS", (*fitting.KINDS, rings))
    rng, ring = np.random.default_rng(0), Ring(5, 0.01)
    points = ring.sample_pairs(rng, 1000).reshape(-1, 2)
    proposal = fitting.fit_proposal(Pool(points, np.ones(2000), ring.log_prob(points)), None, rng)
    assert isinstance(proposal.components[proposal.log_shares.argmax()], Ring)


def test_a_new_source_of_candidates_finds_what_the_others_cannot(monkeypatch):
    place = np.random.default_rng(0).normal(0, 30, 12)

    def hunch(f, mode, afar, count, rng):
        return Found([], place[None], f.heights(place[None]))

    monkeypatch.setattr(search, "SOURCES", (*search.SOURCES, hunch))
    both = lambda x: jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, place, 0.01).sum())
    result = jaxnc.evidence(key(0), jaxnc.Target(both, init=jnp.zeros(12)))
    assert_matches(result, math.log(2), 0.012)


def test_a_new_reader_serves_with_a_target_and_without(monkeypatch):
    draws = np.random.default_rng(0).normal(size=(2000, 2))
    run = readers.Run("Ours", draws, log_densities=-np.sum(draws**2, axis=1) / 2, log_z=(1.8, 0.1))
    reader = SimpleNamespace(recognises=lambda x: isinstance(x, range), read=lambda _: run)
    monkeypatch.setattr(readers, "_READERS", (*readers._READERS, reader))
    for target in standard_normal, None:
        result = jaxnc.evidence(key(0), target, range(1))
        assert_matches(result, math.log(2 * math.pi), 0.02)
        assert "Ours itself gives log Z = 1.80 ± 0.10" in str(result)
