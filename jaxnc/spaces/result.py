"""What `model_space` returns."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxnc.core.results import Ratio, Result, plain, with_error
from jaxnc.core.status import Status
from jaxnc.core.types import Record, TargetLike
from jaxnc.runtime.tables import format_table
from jaxnc.spaces.averaging import averaged_draws
from jaxnc.spaces.rules import Included
from jaxnc.verbs import write_up
from jaxnc.verbs.average import Average

_MODELS_SHOWN = 5


class ModelSpace(Result):
    """The posterior over subsets of some terms. The models come in order, the most probable first.

    Attributes:
        terms: Their names.
        included: For each model that was estimated, which terms it has.
        log_z: The models' log evidences. Those of improbable ones are rough.
        stderr: The standard errors of those.
        probabilities: The models' posterior probabilities.
        probability_stderr: Their standard errors.
        model_status: The status of each model's own estimate.
        inclusion_probabilities: Each term's posterior probability.
        inclusion_stderr: Their standard errors.
        prior_inclusion_probabilities: Each term's prior probability.
        unvisited: The probability of the models that a search did not meet; 0 if all were listed.
        num_evaluations: Evaluations of all the models together.
    """

    terms: tuple[str, ...] = eqx.field(static=True)
    included: Bool[Array, "models terms"]
    log_z: Float[Array, " models"]
    stderr: Float[Array, " models"]
    probabilities: Float[Array, " models"]
    probability_stderr: Float[Array, " models"]
    model_status: Status
    inclusion_probabilities: Float[Array, " terms"]
    inclusion_stderr: Float[Array, " terms"]
    prior_inclusion_probabilities: Float[Array, " terms"]
    unvisited: Float[Array, ""]
    num_evaluations: Int[Array, ""]

    _exported: ClassVar[tuple[str, ...]] = (
        "included", "log_z", "stderr", "probabilities", "probability_stderr",
        "inclusion_probabilities", "inclusion_stderr", "prior_inclusion_probabilities", "unvisited",
        "num_evaluations",
    )  # fmt: skip

    def inclusion(self, term: str, *, matched: bool = False) -> Ratio:
        """The log inclusion Bayes factor of a term: its posterior odds over its prior odds.

        Args:
            term: Its name.
            matched: Count only pairs of allowed models that differ in this term alone. If an
                interaction needs its main effects, that leaves out the term's interactions.
        """
        if term not in self.terms:
            raise ValueError(f"No term is called {term!r}; there are {list(self.terms)}.")
        at = lambda name: np.asarray(self.diagnostics[name])[int(matched), self.terms.index(term)]
        ratio = Ratio(
            at("log_inclusion"), stderr=at("log_inclusion_stderr"),
            status=Status(at("inclusion_status").astype(np.int32)), notes=self.notes,
            num_evaluations=self.num_evaluations,
            method_names=(f"inclusion of {term}" + " across matched models" * matched,),
        )  # fmt: skip
        return jax.device_put(ratio)

    def best(self, count: int = _MODELS_SHOWN) -> dict[tuple[str, ...], float]:
        """The most probable models, each named by its terms, with their probabilities."""
        rows = zip(np.asarray(self.included)[:count], np.asarray(self.probabilities), strict=False)
        return {tuple(np.array(self.terms)[mask].tolist()): float(p) for mask, p in rows}

    def average(
        self,
        key: PRNGKeyArray,
        make_target: Callable[[Included], TargetLike],
        *,
        num_draws: int = 4000,
    ) -> Average:
        """Draws from the models by their probabilities. What a model excludes is NaN in its draws.

        Args:
            key: A JAX random key.
            make_target: The function that `model_space` was given.
            num_draws: How many.
        """
        masks = np.asarray(self.included)
        weights = np.asarray(self.diagnostics["weights"], float)
        draws, models = averaged_draws(key, make_target, self.terms, masks, weights, num_draws)
        return Average(draws, models, status=self.status, notes=self.notes)

    def _inclusion_table(self, matched: bool) -> write_up.Table:
        shown = jax.device_get(
            (
                self.prior_inclusion_probabilities,
                self.inclusion_probabilities,
                self.inclusion_stderr,
            )
        )
        rows = [
            [
                term,
                f"{before:.3g}",
                write_up.probability(*map(float, after)),
                *write_up.cells(self.inclusion(term, matched=matched)),
            ]
            for term, before, *after in zip(self.terms, *shown, strict=True)
        ]
        factor = "matched " * matched + "inclusion Bayes factor"
        return write_up.Table(["term", "prior", "posterior", factor, "doubts"], rows)

    def to_markdown(self, *, matched: bool = False) -> str:
        """A table of the terms for a paper, with the factors on their natural scale."""
        return self._inclusion_table(matched).markdown()

    def to_latex(self, *, matched: bool = False) -> str:
        """The same table as a LaTeX `tabular`."""
        return self._inclusion_table(matched).latex()

    def sentence(self, term: str, *, matched: bool = False, latex: bool = False) -> str:
        """A sentence for a paper on the evidence for one term, in Markdown or LaTeX."""
        models = "matched models" if matched else "models"
        ratio = self.inclusion(term, matched=matched)
        return write_up.sentence(ratio, f"{models} with {term}", "those without it", latex)

    def to_dict(self) -> Record:
        own = {"terms": list(self.terms), "model_status": plain(self.model_status.code)}
        return super().to_dict() | own

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {name: np.asarray(getattr(self, name)) for name in self._exported[1:5]}
        columns |= {"ok": np.asarray(self.model_status.ok), "flags": self.model_status._words()}
        named = (f"has {x}" if x in columns else x for x in self.terms)
        return dict(zip(named, np.asarray(self.included).T, strict=True)) | columns

    def _headline(self) -> str:
        known = jax.device_get(self)
        rows = [
            [
                " + ".join(terms) or "(no terms)",
                with_error(log_z, stderr),
                write_up.probability(p, error),
            ]
            for (terms, p), log_z, stderr, error in zip(
                known.best().items(),
                known.log_z,
                known.stderr,
                known.probability_stderr,
                strict=False,
            )
        ]
        title = f"{len(known.log_z):,} models"
        if known.unvisited:
            title += (
                f" were visited; the others hold about {known.unvisited:.2g} of the probability"
            )
        models = format_table(["model", "log Z", "probability"], rows)
        return "\n\n".join([f"{title}\n{models}", self._inclusion_table(False).text()])
