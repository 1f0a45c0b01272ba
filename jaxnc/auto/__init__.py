"""The default method, which chooses among the others."""

from jaxnc.auto.adaptive import AdaptiveImportance
from jaxnc.auto.method import Auto
from jaxnc.auto.nested import NestedLaplace
from jaxnc.auto.plan import Plan

__all__ = ["AdaptiveImportance", "Auto", "NestedLaplace", "Plan"]
