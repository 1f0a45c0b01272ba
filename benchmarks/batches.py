"""The families of data sets that `jaxnc benchmark` runs in batches, for scripts that time them."""

from jaxnc.benchmark.families import FAMILIES, Family, hierarchy, logistic, mixed, mixture

__all__ = ["FAMILIES", "Family", "hierarchy", "logistic", "mixed", "mixture"]
