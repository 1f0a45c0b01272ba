"""Why a result should or should not be trusted."""

import enum
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxnc.core.types import AnyArray, Index
from jaxnc.numerics.arrays import namespace


class ReliabilityWarning(UserWarning):
    """A result was computed, but its `status` gives a reason not to trust it."""


class Flag(enum.IntFlag):
    """One finding about a result. The values are stored in studies and never change."""

    INVALID_INPUT = 1 << 0
    NOT_CONVERGED = 1 << 1
    LOW_OVERLAP = 1 << 2
    LARGE_ERROR = 1 << 3
    HEAVY_TAILS = 1 << 4
    FOLDS_DISAGREE = 1 << 5
    CHAINS_DISAGREE = 1 << 6
    DRAWS_MISMATCH = 1 << 7
    ROUNDING = 1 << 8
    NAN_DENSITY = 1 << 9
    FEW_ROUND_TRIPS = 1 << 10
    ESTIMATES_DISAGREE = 1 << 11
    DRIFTING = 1 << 12
    NO_CROSSING = 1 << 13
    NOT_FLAT = 1 << 14
    RANGE_NOT_COVERED = 1 << 15
    UNREACHABLE = 1 << 16
    CONCENTRATED_WEIGHTS = 1 << 17
    FIT_UNFINISHED = 1 << 18
    PRIOR_UNDERFLOW = 1 << 19
    MISSED_MASS = 1 << 20
    UNSUPPORTED_FIT = 1 << 21
    UNKNOWN_CONSTANT = 1 << 22
    MISCALIBRATED = 1 << 23
    # Advice: these leave `ok` true.
    CONDITIONAL = 1 << 24
    DRAWS_MOVED = 1 << 25
    RARE_NAN = 1 << 26
    LIMITED_BY_DRAWS = 1 << 27
    BUDGET_SPENT = 1 << 28
    NEAREST_TARGET = 1 << 29
    DRAWS_REPAIRED = 1 << 30


_DOUBTS = (1 << 24) - 1

_MESSAGES = {
    Flag.INVALID_INPUT: "The input holds non-finite or out-of-support values. Call the same "
    "function outside jit and vmap for an error that names them.",
    Flag.NOT_CONVERGED: "No finite solution was found. Check that the density is finite where "
    "the draws or the starting points lie.",
    Flag.LOW_OVERLAP: "Too few effective draws lie where the two densities overlap, so the "
    "error may be far larger than stderr. Use more draws, or Auto with a larger budget.",
    Flag.LARGE_ERROR: "The standard error is too large to be reliable itself. Use more draws "
    "or a larger budget.",
    Flag.HEAVY_TAILS: "A few terms carry the estimate, so stderr is unreliable. Use more draws, "
    "or a method that fits the target better.",
    Flag.FOLDS_DISAGREE: "Separate parts of the draws give different estimates. Run the "
    "sampler for longer, with more warm-up.",
    Flag.CHAINS_DISAGREE: "The chains, or their halves, cover different regions. Run them for "
    "longer; if there are several modes, use jaxnc.sample or pass no draws.",
    Flag.DRAWS_MISMATCH: "The draws do not come from this target. Check that the model, its "
    "data and its supports are those that were sampled, and that the sampler converged.",
    Flag.ROUNDING: "Rounding keeps the error above the one that was asked for. Use float64: "
    "jax.config.update('jax_enable_x64', True), with float64 inputs.",
    Flag.NAN_DENSITY: "The log density was NaN or +inf at points that then counted as zero "
    "density (see diagnostics['num_nan']). Declare the support, or return -inf there.",
    Flag.FEW_ROUND_TRIPS: "Too few walkers crossed the whole range, so modes may be missing or "
    "wrongly weighted. Run for longer.",
    Flag.ESTIMATES_DISAGREE: "Two estimates from this run disagree, so at least one has missed "
    "something. Run for longer, or raise the budget.",
    Flag.DRIFTING: "The estimate was still drifting. Use more heating steps, or leave the "
    "initial log ratio and the step sizes automatic.",
    Flag.NO_CROSSING: "The chain hardly crossed between the two densities. Allow jumps, run "
    "for longer, or estimate the two constants separately.",
    Flag.NOT_FLAT: "The histogram is far from flat, so the weights have not settled. Raise "
    "max_evaluations.",
    Flag.RANGE_NOT_COVERED: "The walkers did not cover the range that matters. Raise "
    "max_evaluations or max_bins, or narrow a range that cannot be reached.",
    Flag.UNREACHABLE: "No weights give the requested means. Move the targets, or pass "
    "nearest=True or a tolerance.",
    Flag.CONCENTRATED_WEIGHTS: "A few rows carry most of the weight. Move the targets closer "
    "to the data, or use more rows.",
    Flag.FIT_UNFINISHED: "The parameters have not reached a single maximum. Start them nearer, "
    "or remove one that the data do not settle. For SARIS, raise num_steps.",
    Flag.PRIOR_UNDERFLOW: "Part of the prior lies beyond what floating point can hold, so its "
    "draws were rounded onto a bound or overflowed. Use float64, a less extreme prior, or state "
    "the prior for the logarithm of the parameter.",
    Flag.MISSED_MASS: "The draws or paths miss part of the posterior, and the estimate does not "
    "make up for it. Use the default method and budget outside jit and vmap, which searches "
    "furthest; or reparameterise the model.",
    Flag.UNSUPPORTED_FIT: "The density that was fitted to the draws reaches where they cannot, as "
    "across a hard edge, or the stored values may not be theirs. Pass the target, or draws and "
    "values in coordinates without bounds.",
    Flag.UNKNOWN_CONSTANT: "The value lacks a constant that could not be found, or holds one "
    "that is arbitrary. The notes name the site: give it a proper, continuous prior.",
    Flag.MISCALIBRATED: "The model probabilities do not match how often each model made the data. "
    "Look for a factor or a prior without its constant, a lost Jacobian, or mass that is missed.",
    Flag.DRAWS_REPAIRED: "The draws were incomplete, and the estimate makes up for it. The notes "
    "say what they lack.",
    Flag.CONDITIONAL: "The value depends on improper, masked or scaled priors, or on fixed "
    "param sites. Compare only models that share them.",
    Flag.DRAWS_MOVED: "A few draws lay on a bound and were moved just inside it (see "
    "diagnostics['num_moved']).",
    Flag.RARE_NAN: "The log density was NaN at rare points of the posterior, which "
    "counted as zero density (see diagnostics['num_nan']).",
    Flag.LIMITED_BY_DRAWS: "The given draws limit the error. More draws would lower it.",
    Flag.BUDGET_SPENT: "The budget ran out before the requested error was reached. Raise it "
    "for a smaller error.",
    Flag.NEAREST_TARGET: "The requested means are unreachable; the nearest reachable ones "
    "were used (see `means`).",
}


class Status(eqx.Module):
    """A set of `Flag`s as an array of bits, which prints as reasons and remedies.

    `Flag.LOW_OVERLAP in status` asks about any replicate; `status.has(flag)` asks about each.
    """

    code: Int[AnyArray, "*batch"]

    @classmethod
    def of(cls, findings: Mapping[Flag, ArrayLike] | None = None) -> "Status":
        """The status that holds each flag whose condition is true."""
        xp = namespace(*(findings or {}).values())
        code = xp.zeros((), np.int32)
        for flag, condition in (findings or {}).items():
            code = code | (xp.asarray(condition, np.int32) * int(flag))
        return cls(xp.asarray(code))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True where every flag is mere advice."""
        return (self.code & _DOUBTS) == 0

    def has(self, flag: Flag) -> Bool[Array, "*batch"]:
        """True where `flag` is set."""
        return (self.code & int(flag)) != 0

    def _words(self) -> np.ndarray:
        """For each replicate, the names of its flags."""
        names = lambda code: " ".join(str(flag.name) for flag in Flag(int(code)))
        return np.vectorize(names, otypes=[object])(np.asarray(self.code))

    @property
    def flags(self) -> tuple[Flag, ...]:
        """The flags set in any replicate."""
        return tuple(Flag(int(np.bitwise_or.reduce(np.asarray(self.code), axis=None))))

    def __or__(self, other: "Status") -> "Status":
        return Status(self.code | other.code)

    def __contains__(self, flag: Flag) -> bool:
        return flag in self.flags

    def __getitem__(self, index: Index) -> "Status":
        return Status(self.code[index])

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __str__(self) -> str:
        try:
            codes = np.asarray(self.code)
        except TypeError:  # a tracer or a shape has no value to describe
            return f"Status({self.code})"
        lines = []
        for flag in self.flags:
            count = np.count_nonzero(codes & int(flag))
            share = f" ({count} of {codes.size})" if codes.ndim else ""
            lines.append(f"{flag.name}{share}: {_MESSAGES[flag]}")
        return "\n".join(lines) or "ok"

    __repr__ = __str__


# Beyond this, the delta method behind every error bar stops being accurate.
MAX_RELIABLE_STDERR = 0.3
# With fewer effective draws where two densities overlap, an error bar is itself mostly noise.
MIN_OVERLAP = 20.0
# The default aim. Rounding is no reason to doubt an estimate that still meets it.
USUAL_STDERR = 0.01
# Rounding below this many nats matters to nobody, even when an estimate is otherwise exact.
_HARMLESS_ROUNDING = 1e-4
# A large log density is rounded about four times on its way to log Z, each by spacing/√12.
_ROUNDINGS = math.sqrt(4 / 12)
# Points this rare move log Z by about as little.
_HARMLESS_NAN_SHARE = 1e-3
# NaN in less of the mass than this lies where only a search would go, and is not worth a word.
NOTICEABLE_NAN_SHARE = 1e-5


def nan_status(num_nan: ArrayLike, num_points: ArrayLike) -> Status:
    """Report NaN densities: a doubt, unless they are too rare to move the estimate."""
    count = jnp.asarray(num_nan)
    common = count > _HARMLESS_NAN_SHARE * jnp.asarray(num_points)
    return Status.of({Flag.NAN_DENSITY: common, Flag.RARE_NAN: (count > 0) & ~common})


def without(status: Status, flags: Flag, where: ArrayLike = True) -> Status:
    """`status`, less these `flags`."""
    return Status(
        namespace(where, status.code).where(where, status.code & ~int(flags), status.code)
    )


def budget_status(stderr: Array, wanted: float | None, exhausted: ArrayLike = True) -> Status:
    """Advise a larger budget if it was `exhausted` with the error still above the `wanted` one."""
    return Status.of({Flag.BUDGET_SPENT: (stderr > (wanted or jnp.inf)) & exhausted})


def rounding_error(size: AnyArray) -> Array:
    bound = float(jnp.finfo(size.dtype).eps) * size
    # Small values come from terms that cancel, and there the bound costs nothing.
    xp = namespace(size)
    spacing = xp.nextafter(size, np.inf) - size
    return xp.maximum(_ROUNDINGS * spacing, xp.minimum(bound, 10 * _HARMLESS_ROUNDING))


def judge_rounding(status: Status, value: Array, stderr: Array, wanted: float | None) -> Status:
    """`status`, with `ROUNDING` only if that keeps the error from the `wanted` one."""
    if wanted is None:
        return status
    too_coarse = rounding_error(abs(value)) > max(wanted, _HARMLESS_ROUNDING)
    return without(status, Flag.ROUNDING, stderr <= wanted) | Status.of({Flag.ROUNDING: too_coarse})


def assess_error(value: Array, stderr: Array, magnitude: ArrayLike = 0.0) -> tuple[Array, Status]:
    """Add rounding to a Monte Carlo error, and judge the two.

    `magnitude` is the size of the log densities from which `value` was computed.
    """
    xp = namespace(value, stderr, magnitude)
    size = xp.maximum(abs(value), magnitude).astype(value.dtype)
    rounding = rounding_error(size if xp is np else jax.lax.stop_gradient(size))
    total = xp.hypot(stderr, rounding)
    finite = xp.isfinite(value) & xp.isfinite(stderr)
    status = Status.of(
        {
            Flag.NOT_CONVERGED: ~finite,
            Flag.LARGE_ERROR: finite & (stderr > MAX_RELIABLE_STDERR),
            Flag.ROUNDING: finite & (rounding > stderr) & (total > USUAL_STDERR),
        }
    )
    return total.astype(value.dtype), status
