"""What the text of a Stan program shows of its priors. It is read for warnings, never for proof."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxnc.core.model import UNMARKED_PRIOR, Traits, improper, unnormalised

_POSITIVE = (
    "chi_square", "exponential", "frechet", "gamma", "inv_chi_square", "inv_gamma", "loglogistic",
    "lognormal", "rayleigh", "scaled_inv_chi_square", "weibull",
)  # fmt: skip
_REAL = (
    "cauchy", "double_exponential", "exp_mod_normal", "gumbel", "logistic", "multi_normal",
    "multi_normal_cholesky", "multi_normal_prec", "multi_student_t", "normal",
    "skew_double_exponential", "skew_normal", "std_normal", "student_t",
)  # fmt: skip
_SUPPORTS = (
    dict.fromkeys(_REAL, (None, None))
    | dict.fromkeys(_POSITIVE, ("0", None))
    | dict.fromkeys(("beta", "beta_proportion"), ("0", "1"))
)
_BOUNDED_KINDS = "simplex", "unit_vector", "corr_matrix", "cholesky_factor_corr", "stochastic"
_CUT_KINDS = "ordered", "sum_to_zero", "cov_matrix", "cholesky_factor_cov"


class Declaration(NamedTuple):
    """A parameter's type, such as `simplex`, and the texts of its bounds."""

    kind: str = ""
    lower: str | None = None
    upper: str | None = None


class _Statement(NamedTuple):
    """A density of whatever is named on its left."""

    left: set[str]
    family: str
    truncated: bool


def _without(pattern: str, text: str) -> str:
    """The text, less what matches, from the innermost outwards."""
    while (shorter := re.sub(pattern, " ", text)) != text:
        text = shorter
    return text


def _words(text: str) -> set[str]:
    return set(re.findall(r"[A-Za-z]\w*", text))


def _blocks(text: str) -> dict[str, str]:
    text = re.sub(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', " ", text, flags=re.DOTALL)
    blocks = {}
    depth = 0
    start = 0
    name = ""
    for brace in re.finditer(r"[{}]", text):
        depth += 1 if brace[0] == "{" else -1
        if (brace[0], depth) == ("{", 1):
            name = " ".join(text[start : brace.start()].split())
            start = brace.end()
        elif depth == 0:
            blocks[name] = text[start : brace.start()]
            start = brace.end()
    return blocks


def declarations(text: str) -> dict[str, Declaration]:
    """Those of the parameters block."""
    found: dict[str, Declaration] = {}
    for line in _blocks(text).get("parameters", "").split(";"):
        line = _without(r"\[[^\[\]]*\]", line)
        bound = lambda x, line=line: re.search(rf"\b{x}\s*=\s*([^,>]*[^,>\s])", line)
        bounds = (x and re.sub(r"^(\d+)\.0*$", r"\1", x[1]) for x in map(bound, ("lower", "upper")))
        words = re.findall(r"[A-Za-z]\w*", re.sub(r"<.*>|\barray\b", " ", line, flags=re.DOTALL))
        found |= dict.fromkeys(words[1:], Declaration(*words[:1] or [""], *bounds))
    return found


def _statements(lines: list[str]) -> list[_Statement]:
    found = []
    for line in lines:
        tilde = re.search(r"([^~]*)~\s*(\w+)", line)
        if tilde:
            left = _words(_without(r"\[[^\[\]]*\]", tilde[1]))
            found.append(_Statement(left, tilde[2], bool(re.search(r"\)\s*T\s*\[", line))))
        for call in re.finditer(r"(\w+)_lu?p[dm]f\s*\(([^|)]*)", line):
            found.append(_Statement(_words(call[2]), call[1], False))
    return found


def _derived_from(name: str, lines: list[str]) -> set[str]:
    """The name, and the variables that are assigned anything worked out from it."""
    pairs = [
        re.search(r"(\w+)\s*[-+*/.]*=(?!=)(.*)", _without(r"\[[^\[\]=]*\]", x), re.DOTALL)
        for x in lines
    ]
    found = {name}
    while new := {x[1] for x in pairs if x and found & _words(x[2])} - found - {"target"}:
        found |= new
    return found


def _is_cut(declared: Declaration, statement: _Statement) -> bool:
    if statement.truncated or (support := _SUPPORTS.get(statement.family)) is None:
        return False
    bounds = zip(declared[1:], support, strict=True)
    return any(x in declared.kind for x in (*_BOUNDED_KINDS, *_CUT_KINDS)) or any(
        own not in (None, natural) for own, natural in bounds
    )


def traits_of(text: str | None, parameters: Collection[str]) -> Traits:
    """The parameters that have no prior, and those whose prior is cut by their declaration."""
    blocks = _blocks(text or "")
    conditions = [UNMARKED_PRIOR]
    body = ";".join(blocks.get(x, "") for x in ("transformed parameters", "model"))
    lines = re.split(r"[;{}]", re.sub(r"\b(for|if|while)\s*\((?:[^()]|\([^()]*\))*\)", ";", body))
    statements = _statements(lines)
    # Terms that are written out by hand may be anybody's prior, or the constant that one lacks.
    increments = [x for x in lines if re.search(r"\btarget\s*\+=|_lp\s*\(", x)]
    by_hand = [
        re.sub(r"\w+_lu?p[dm]f\s*\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)", "", x)
        for x in increments
    ]
    may_be_rescaled = any(re.search(r"\b(log\w*|lgamma|\w+_lc?cdf)\s*\(", x) for x in by_hand)
    for name, declared in declarations(text or "").items():
        own = [x for x in statements if name in x.left]
        derived = _derived_from(name, lines)
        hidden = any(derived & x.left for x in statements) or derived & _words(" ".join(by_hand))
        if name not in parameters or (hidden and not own):
            continue
        if not own and not (all(declared[1:]) or any(x in declared.kind for x in _BOUNDED_KINDS)):
            conditions.append(improper(name))
        elif not own and declared[1:] != ("0", "1") and not may_be_rescaled:
            conditions.append(
                unnormalised(name, "it has no statement, so its density is 1 throughout")
            )
        elif any(_is_cut(declared, x) for x in own) and not may_be_rescaled:
            why = "its declaration cuts it, and nothing rescales it. Add T[...] or the constant"
            conditions.append(unnormalised(name, why))
    return Traits(conditions=tuple(conditions))
