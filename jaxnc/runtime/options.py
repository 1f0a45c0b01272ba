"""Declaring and checking the options of methods."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import equinox as eqx


def option(default: Any) -> Any:
    """A keyword field that is part of the compiled program, so it may decide shapes."""
    return eqx.field(static=True, default=default, kw_only=True)


def check_count(name: str, value: object, minimum: int = 1, *, optional: bool = False) -> None:
    """Raise unless `value` is a whole number of at least `minimum`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int, not {value!r}. Write, for example, 1_000.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")


def check_positive(name: str, value: object, *, optional: bool = False) -> None:
    """Raise unless `value` is a finite number above zero."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def refuse_ignored(module: eqx.Module, names: Collection[str], reason: str) -> None:
    """Raise if any of the fields `names` was changed from its default although it has no effect."""
    for name in names:
        value = getattr(module, name)
        default = module.__dataclass_fields__[name].default
        if value is not default and (default is None or value != default):
            raise ValueError(f"{type(module).__name__} ignores {name} {reason}. Leave it out.")
