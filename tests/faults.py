"""Plants one plausible fault at a time in a copy of the package, and runs the tests on it."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The fault, the file, its text before and after, and the tests that should notice.
FAULTS = [
    ("a dropped Jacobian", "targets/models.py",
     "Image((log_jacobian, self", "Image((0 * log_jacobian, self", "targets/test_targets.py"),
    ("a fold reused", "bridge/folds.py",
     "block(fold - 1), block(fold)", "block(fold), block(fold)", "bridge/test_warps.py"),
    ("autocorrelation ignored", "bridge/error.py",
     "time = target_terms.correlation_time()", "time = jnp.ones(())", "bridge/test_solver.py"),
    ("the reference's variance left out", "bridge/error.py",
     "variance = target.variance + reference.variance\n", "variance = target.variance\n",
     "bridge/test_solver.py"),
    ("Warp-III without its half", "numerics/elementary.py",
     "log(0.5 + 0.5 * jnp.exp(-gap))", "log(1 + jnp.exp(-gap))", "targets/test_numpyro.py"),
    ("Warp-U without its weights", "bridge/warps.py",
     "self.mixture.log_weights[label] + values", "values - jnp.log(self.cost)",
     "bridge/test_warps.py"),
    ("a funnel's move without its Jacobian", "auto/annealing/funnels.py",
     "jnp.log(growth).sum(axis=1)", "0 * growth.sum(axis=1)", "annealing/test_parts.py"),
    ("resampling that forgets an island's weight", "auto/annealing/population.py",
     "_log_means(log_weights)[:, None], log_weights)", "0.0, log_weights)",
     "annealing/test_parts.py"),
    ("a redraw without the widths of its cells", "auto/annealing/moves.py",
     "jnp.log(widths[cells] / own_widths)", "0 / own_widths", "annealing/test_parts.py"),
    ("a plan's bends with a wrong Jacobian", "auto/plans/skew.py",
     "bent * damping * (1 + damping)", "bent * damping", "plans/test_skew.py"),
    ("a group's weight without the true density", "auto/latents/quadrature.py",
     "machine.values(positions) + ratios", "peaks.rest + values.sum(axis=1) + ratios",
     "latents/test_groups.py::test_a_term_that_is_given_to_the_wrong_group_costs_only_variance"),
    ("HMC accepting everything", "mcmc/hmc.py",
     "initial_energy - end.energy)", "0 * end.energy)", "mcmc/test_moves.py"),
    ("jumps without their correction", "tempering/kernel.py",
     "position, back - forth)", "position, 0.0)", "tempering/test_samplers.py"),
    ("annealing weights taken after the move", "mcmc/annealing.py",
     "tempered(change, ratios)", "tempered(change, walkers.statistic)",
     "multicanonical/test_multicanonical.py"),
    ("a component without its Jacobian", "auto/planner/conditional_gaussians.py",
     "logs - log_widths.sum(axis=1) -", "logs -", "planner/test_components.py"),
    ("walkers without the chances of their metric", "auto/planner/walkers.py",
     "+ terms[labels, rows] - log_sum_exp(terms[places])", "", "planner/test_walkers.py"),
    ("mass above the largest weight ignored", "auto/planner/estimate.py",
     " - math.log1p(-overflow)", "", "planner/test_walkers.py"),
]  # fmt: skip


def survives(file, before, after, tests):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("jaxnc", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "jaxnc", file)
        text = path.read_text("utf-8")
        assert before in text, f"{file} no longer holds {before!r}"
        path.write_text(text.replace(before, after), "utf-8")
        command = [sys.executable, "-m", "pytest", "-qx", f"tests/{tests}"]
        environment = os.environ | {"PYTHONPATH": folder}
        code = subprocess.run(command, cwd=folder, env=environment, capture_output=True).returncode
    assert code in (0, 1), f"pytest could not run {tests}"
    return code == 0


if __name__ == "__main__":
    missed = 0
    for name, *fault in FAULTS:
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            missed += (alive := survives(*fault))
            print("SURVIVED" if alive else "caught  ", name, flush=True)
    sys.exit(missed)
