"""The kind of device that does the work. Every size and branch that depends on it asks here."""

import os

import jax

# Set to 1, it makes a CPU take an accelerator's sizes and branches, so that tests can reach them.
PRETEND_ACCELERATOR = "JAXNC_AS_ACCELERATOR"
# Budgets allow an accelerator this many times a CPU's arithmetic. A full card gains far more, but
# one estimate seldom fills it.
_ACCELERATOR_SPEED = 16


def is_pretending() -> bool:
    """Whether the accelerator's branches were asked for, whatever the device is."""
    return os.environ.get(PRETEND_ACCELERATOR) == "1"


def on_accelerator() -> bool:
    """Whether to work in few, wide steps."""
    return is_pretending() or jax.default_backend() != "cpu"


def relative_speed() -> int:
    """The arithmetic that the device is taken to do in the time of one operation on a CPU."""
    return _ACCELERATOR_SPEED if on_accelerator() else 1


def has_float64() -> bool:
    """A TPU and Apple's GPUs have none."""
    return jax.default_backend() in ("cpu", "gpu")
