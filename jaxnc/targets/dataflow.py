"""What a trace of a NumPyro model shows of its `param` and `factor` sites."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, Literal, Var
from numpyro.primitives import Messenger

from jaxnc.runtime.programs import needed_steps, type_of
from jaxnc.targets.charts import family_of
from jaxnc.targets.sites import NumPyroFunction, Site, Sites, feasible, log_probs, run_with


class _Marked(Messenger):
    """Passes the arrays of each `param` site through a step that bears its name."""

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "param":
            mark = lambda x: (
                checkpoint_name(jnp.asarray(x), msg["name"])
                if eqx.is_inexact_array(x) or isinstance(x, float)
                else x
            )
            msg["value"] = jax.tree.map(mark, msg["value"])


def params_that_matter(model: NumPyroFunction, sites: Sites) -> tuple[str, ...]:
    """Leaves out those whose values are replaced, as a random module's are, or only choose axes."""
    latents = {x.name for x in sites.continuous}
    params = [x for x in sites.params if f"{x.removesuffix('_centered')}_decentered" not in latents]
    if not params:
        return ()

    def terms() -> list[jax.Array]:
        trace = run_with(_Marked(model), feasible)
        return [log_probs(site) for site in trace.values() if site["type"] == "sample"]

    jaxpr = jax.make_jaxpr(terms)().jaxpr
    steps = needed_steps(jaxpr.eqns, jaxpr.outvars, quiet=True)
    names = lambda steps: {x.params["name"] for x in steps if x.primitive.name == "name"}
    return tuple(x for x in params if x in names(steps) or x not in names(jaxpr.eqns))


def _chooses_minus_infinity(jaxpr: Jaxpr, value: Var | Literal) -> bool:
    step = next((x for x in jaxpr.eqns if any(value is y for y in x.outvars)), None)
    if step is None:
        return False
    if step.primitive.name in ("reduce_sum", "broadcast_in_dim", "convert_element_type"):
        return _chooses_minus_infinity(jaxpr, step.invars[0])
    # A distribution that validates its value also chooses −∞, but between that and a log density.
    options = [x for x in step.invars if jnp.issubdtype(type_of(x).dtype, jnp.floating)]
    numbers = [x.val for x in options if isinstance(x, Literal)]
    return len(numbers) == len(options) and any(np.all(x == -np.inf) for x in numbers)


def cutting_factors(model: NumPyroFunction, sites: Sites) -> tuple[str, ...]:
    """The factors that are written as a choice between a constant and −∞."""
    if not sites.factors:
        return ()

    def values() -> list[jax.Array]:
        trace = run_with(model, feasible)
        families = (family_of(trace[name]["fn"]) for name in sites.factors)
        return [x.log_factor for x in families if isinstance(x, dist.Unit)]

    jaxpr = jax.make_jaxpr(values)().jaxpr
    pairs = zip(sites.factors, jaxpr.outvars, strict=True)
    return tuple(name for name, value in pairs if _chooses_minus_infinity(jaxpr, value))
