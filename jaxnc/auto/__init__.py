"""The default method, which chooses among the others."""

from jaxnc.auto.method import Auto

__all__ = ["Auto"]
