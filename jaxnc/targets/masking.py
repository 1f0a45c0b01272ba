"""Leaving some observations out of a NumPyro model that was written without a mask."""

from collections.abc import Mapping

from jaxtyping import ArrayLike
from numpyro.primitives import Messenger

from jaxnc.targets.sites import NumPyroFunction, Site


class Masked(Messenger):
    """Keeps only some terms of the named sites. It sees those of a `scan` with all their steps."""

    def __init__(self, fn: NumPyroFunction, kept: Mapping[str, ArrayLike]) -> None:
        self.kept = kept
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self.kept:
            msg["fn"] = msg["fn"].mask(self.kept[msg["name"]])


def run_masked(model: NumPyroFunction, kept: Mapping[str, ArrayLike]) -> None:
    """Run the model with those terms alone."""
    Masked(model, kept)()
