import numpy as np
import pytest
from scipy import stats

from jaxnc.numerics.lattices import Lattice

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("count", "dim"), [(5, 1), (21, 2), (53, 3), (127, 4)])
def test_a_skewed_density_integrates_to_one_with_little_variance(count, dim):
    nodes, volumes = Lattice(count, dim).nodes(np.random.default_rng(0).random((dim, 2000)))
    estimates = (stats.gumbel_r.pdf(nodes.clip(-30)).prod(axis=1) * volumes).sum(axis=0)
    assert abs(estimates.mean() - 1) < 4 * estimates.std() / 2000**0.5
    assert estimates.var() < 0.05 / count


def test_a_node_stands_for_the_inverse_of_its_density():
    lattice = Lattice(13, 2)
    nodes, volumes = lattice.nodes(np.random.default_rng(0).random((2, 50)))
    np.testing.assert_allclose(13 * volumes * np.exp(lattice.log_density(nodes)), 1)
