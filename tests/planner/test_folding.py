"""The group that is found, and that its domain holds exactly one image of each point."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints

from jaxnc import Target
from jaxnc.auto.modes import relabelling
from jaxnc.auto.planner.folding import plan_folding
from jaxnc.auto.planner.symmetries import find_symmetries
from jaxnc.core.evaluator import Evaluator

RNG = np.random.default_rng(0)
X = RNG.normal(size=(7, 2))


def network(p):
    return jnp.sum(jnp.sin(jnp.tanh(jnp.tanh(X @ p["a"] + p["bias"]) @ p["b"]) @ p["c"] + X[:, 0]))


def markov(p):
    emitted = jnp.exp(-((X[:, :1] - p["means"]) ** 2))
    return jnp.log(emitted[0] @ p["moves"] * emitted[1] @ p["moves"] @ emitted[2])


def background(p):
    """The first component has a prior of its own, so only the others may trade places."""
    return jnp.sum(jnp.log(jnp.exp(-((X[:, :1] - p["means"]) ** 2)) @ p["weights"])) + p["means"][0]


def factors(p):
    return jnp.sum(jnp.sin(p["scores"] @ p["loadings"].T + np.arange(300 * 4).reshape(300, 4)))


MODELS = {
    "two layers": (network, {"a": (2, 3), "bias": (3,), "b": (3, 3), "c": (3,)}, (6 * 8) ** 2),
    "hidden Markov": (markov, {"moves": (3, 3), "means": (3,)}, 6),
    "one label apart": (background, {"weights": (9,), "means": (9,)}, math.factorial(8)),
    "600 latents": (factors, {"scores": (300, 2), "loadings": (4, 2)}, 2 * 4),
    "ordered": (lambda p: jnp.sum(jnp.sin(p["ordered"] + 1)), {"ordered": (3,)}, 1),
}
SUPPORTS = {
    "moves": constraints.simplex, "weights": constraints.simplex,
    "ordered": constraints.ordered_vector,
}  # fmt: skip


def fold(target, spread):
    density = target.density()
    positions = RNG.normal(size=density.dim) + spread * RNG.normal(size=(400, density.dim))
    model = Evaluator(density.model, density.layout)
    return (
        density,
        positions,
        plan_folding(model, positions, find_symmetries(model, positions, 2 * positions[:4])),
    )


@pytest.mark.parametrize("name", MODELS)
def test_copies_are_counted_and_folded_onto_one(name):
    log_density, shapes, copies = MODELS[name]
    support = {site: SUPPORTS.get(site, constraints.real) for site in shapes}
    init = {site: jnp.zeros(shape) for site, shape in shapes.items()}
    density, draws, plan = fold(Target(log_density, support=support, init=init), 0.01)
    if copies == 1:
        assert plan is None
        return
    assert (plan.num_copies, plan.num_visited(draws)) == (copies, 1)

    @jax.jit
    def check(position):
        """Every image of a point under a true symmetry folds to the same place, in the domain."""
        maps = relabelling.candidates(relabelling.own_layout(density).shapes)
        images, log_dets = relabelling.images(density, position, jax.tree.map(jnp.asarray, maps))
        change = density.evaluate(images)[0] - density.log_density(position) + log_dets
        return jnp.abs(change) < 1e-9, images

    for position in RNG.normal(size=(5, density.dim)):
        (exact, images), home = jax.device_get(check(position)), plan.fold(position[None])
        assert exact.any() and np.abs(plan.fold(images[exact]) - home).max() < 1e-7
        assert plan.log_copies(home) == pytest.approx(math.log(copies))


def test_symmetries_that_the_draws_cover_are_left_alone():
    assert fold(Target(lambda x: -x @ x / 2, init=jnp.zeros(5)), 100.0)[2] is None
