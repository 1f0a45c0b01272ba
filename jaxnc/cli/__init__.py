"""The `jaxnc` command."""

from jaxnc.cli.command import main

__all__ = ["main"]
