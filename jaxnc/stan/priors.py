"""Telling a Stan program's prior from its likelihood, by what each statement reads.

A density of parameters is prior, and one of data is likelihood. The program is then written anew
with a switch, so that one library gives the whole and the prior alone.
"""

import collections
import dataclasses
import enum
import operator
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxnc.stan.syntax import (
    Declaration,
    Density,
    Line,
    declarations,
    declared_in,
    densities_in,
    lines_of,
    names_in,
    outside_brackets,
    split_at,
    values_in,
)

SWITCH = "jaxnc_part"
_POSITIVE = (
    "chi_square", "exponential", "frechet", "gamma", "inv_chi_square", "inv_gamma", "loglogistic",
    "lognormal", "rayleigh", "scaled_inv_chi_square", "weibull",
)  # fmt: skip
_REAL = (
    "cauchy", "double_exponential", "exp_mod_normal", "gumbel", "logistic", "multi_normal",
    "multi_normal_cholesky", "multi_normal_prec", "multi_student_t", "normal",
    "skew_double_exponential", "skew_normal", "std_normal", "student_t",
)  # fmt: skip
_ZERO = "0", "0.0"
# Densities of which just half lies above zero.
_CENTRED = re.compile(
    r"std_normal\(|(normal|cauchy|logistic|double_exponential)\( ?0(\.0)?,"
    r"|student_t\([^,(]+, 0(\.0)?,"
)
_SOLVER = re.compile(r"((integrate_)?ode(_(rk45|bdf|adams|ckrk|adjoint))?|dae)(_tol(_ctl)?)?")
_PLAIN_KINDS = "real", "vector", "row_vector", "matrix"
_BOUNDED_KINDS = "simplex", "unit_vector", "corr_matrix", "cholesky_factor_corr", "stochastic"


class Part(enum.IntEnum):
    """A setting of the switch. Each holds the terms of those before it."""

    PRIOR = 0
    # Constants and terms by hand, which read no data, may belong to either side.
    DOUBTFUL = 1
    WHOLE = 2


class _Flow(NamedTuple):
    """What a value is made from.

    Attributes:
        parameters: Those that it reads, outside any log density.
        covered: The parameters whose log densities it holds.
    """

    parameters: frozenset[str] = frozenset()
    covered: frozenset[str] = frozenset()
    has_data: bool = False
    has_likelihood: bool = False

    @classmethod
    def joined(cls, flows: Iterable["_Flow"]) -> "_Flow":
        total = cls()
        for flow in flows:
            total = cls._make(map(operator.or_, total, flow))
        return total


class _Term(NamedTuple):
    """A statement that adds to the log density. `lone` is its density, if it holds nothing else."""

    line: Line
    densities: list[Density]
    rest: str
    lone: Density | None


def _term(line: Line) -> _Term | None:
    text = line.text.removesuffix(";")
    tilde = split_at(" ~ ", text)
    if tilde:
        family, _, arguments = tilde[1].partition("(")
        density = Density(family, tilde[0], arguments)
        return _Term(line, [density], "", density if text.endswith(")") else None)
    if text.startswith("target += "):
        densities, rest = densities_in(text.removeprefix("target += "))
        return _Term(line, densities, rest, densities[0] if not rest else None)
    return None


def _assignments(line: Line) -> dict[str, str]:
    """The expression that each variable gets."""
    declared = declared_in(line.text)
    if declared:
        return {name: x.value for name, x in declared.items() if x.value}
    loop = re.match(r"for \((\w+) in (.*)\)", line.text)
    if loop:
        return {} if split_at(" : ", loop[2]) else {loop[1]: loop[2]}
    statement = line.text.removesuffix(";")
    sides = None if line.is_head or _term(line) else split_at(r" \.?[-+*/]?= ", statement)
    return dict.fromkeys(values_in(sides[0]) - {"jacobian"}, sides[1]) if sides else {}


@dataclasses.dataclass(frozen=True)
class Reading:
    """A program with a switch, and what its text shows.

    Attributes:
        flat: The parameters with no prior and no finite volume.
        settled: Those whose priors plainly integrate to one, and are left out of `Part.PRIOR`.
        halved: Those that are left out too, as each entry's prior plainly integrates to a half.
        doubtful: The statements of `Part.DOUBTFUL`.
        mixed: Those that hold both prior and likelihood.
        prior: The statements of `Part.PRIOR`.
    """

    program: str
    parameters: dict[str, Declaration]
    flat: frozenset[str]
    settled: frozenset[str]
    halved: frozenset[str]
    doubtful: tuple[str, ...]
    mixed: tuple[str, ...]
    prior: tuple[str, ...]


class _Reader:
    def __init__(self, program: str) -> None:
        self.parameters = declarations(program, "parameters")
        self.lines = [
            x for x in lines_of(program) if x.block in ("transformed parameters", "model")
        ]
        self.terms = list(filter(None, map(_term, self.lines)))
        self.assigned = [pair for line in self.lines for pair in _assignments(line).items()]
        data = declarations(program, "data", "transformed data")
        # A lone integer is most often a size.
        is_size = lambda x: x.kind == "int" and x.length is None
        self.flows = collections.defaultdict[str, _Flow](_Flow)
        self.flows.update({name: _Flow(has_data=not is_size(x)) for name, x in data.items()})
        self.flows.update({name: _Flow(frozenset([name])) for name in self.parameters})
        before = None
        while before != self.flows:
            before = dict(self.flows)
            for name, value in self.assigned:
                self.flows[name] = _Flow.joined([self.flows[name], self.flow(*densities_in(value))])

    def of_values(self, text: str) -> _Flow:
        return _Flow.joined(self.flows[name] for name in values_in(text))

    def flow(self, densities: list[Density], rest: str) -> _Flow:
        flows = [self.of_values(rest)]
        for density in densities:
            variate = self.of_values(density.variate)
            is_prior = variate.parameters and not variate.has_data
            flows.append(
                _Flow(covered=variate.parameters) if is_prior else _Flow(has_likelihood=True)
            )
        return _Flow.joined(flows)

    def needed_by(self, texts: Iterable[str]) -> set[str]:
        """The variables that these texts mention, and all that those are made from."""
        found = set[str]()
        new = {name for text in texts for name in names_in(text)}
        while new:
            found |= new
            new = {x for name, value in self.assigned if name in new for x in names_in(value)}
            new -= found
        return found

    def _may_be_an_observation(self, term: _Term) -> bool:
        """`x ~ normal(y, error)` is one, if `x` also has a prior."""
        own = term.lone
        if own is None or not self.of_values(own.arguments).has_data:
            return False
        whole = own.variate.partition("[")[0]
        others = (x for other in self.terms if other is not term for x in other.densities)
        return any(
            x.variate in (own.variate, whole) or x.variate.startswith(f"{own.variate}[")
            for x in others
        )

    def part_of(self, term: _Term) -> Part | None:
        """None if it holds both prior and likelihood."""
        flow = self.flow(term.densities, term.rest)
        if flow.covered:
            if flow.has_likelihood or (flow.has_data and flow.parameters):
                return None
            return Part.DOUBTFUL if self._may_be_an_observation(term) else Part.PRIOR
        branches = " ".join(x for x in term.line.within if not x.startswith("for"))
        has_data = flow.has_data or self.of_values(branches).has_data
        observed = {name for x in self.terms for y in x.densities for name in values_in(y.variate)}
        is_of_data = has_data and (flow.parameters or observed & values_in(term.rest))
        return Part.WHOLE if flow.has_likelihood or is_of_data else Part.DOUBTFUL

    def may_be_rejected(self, name: str, own: Declaration) -> bool:
        """Whether a transformed parameter has a constraint that it does not plainly meet."""
        values = [value for assigned, value in self.assigned if assigned == name]
        outermost = {outside_brackets(x).strip(".)").removesuffix("(") for x in values}
        # A bound on a solver's output guards the likelihood, and is no statement about the prior.
        if outermost and all(map(_SOLVER.fullmatch, outermost)):
            return False
        is_a_share = outermost <= {"inv_logit", "Phi", "Phi_approx", "inv_cloglog"}
        if is_a_share and own.lower in (None, *_ZERO) and own.upper in (None, "1", "1.0"):
            return own.kind not in _PLAIN_KINDS
        if own.upper or own.kind not in _PLAIN_KINDS or own.lower not in (None, *_ZERO):
            return True
        positive = {x for x, declared in self.parameters.items() if declared.lower in _ZERO}
        is_positive = lambda value: (
            re.fullmatch(r"(exp|sqrt|square|abs)\(\.*\)", outside_brackets(value))
            or (values_in(value) <= positive and not re.search("-|log|sin|cos|tan", value))
        )
        return bool(own.lower) and not all(map(is_positive, values))

    def share_of(self, term: _Term) -> tuple[str, float] | None:
        """The parameter of which the term is a whole density, and each entry's plain integral."""
        density = term.lone
        found = density and re.fullmatch(r"(?:to_vector\()?(\w+)(?:\[(\w+)\])?\)?", density.variate)
        if not density or not found or found[1] not in self.parameters:
            return None
        own = self.parameters[found[1]]
        loops = (f"for ({found[2]} in 1 : {own.length}) {{",) if found[2] else ()
        families = _REAL if own.lower is None else _POSITIVE if own.lower in _ZERO else ()
        is_plain = own.kind in _PLAIN_KINDS and not own.upper and "multiplier" not in own.head
        is_whole = term.line.within == loops and found[1] not in self.needed_by([density.arguments])
        if not (is_plain and is_whole):
            return None
        if own.lower in _ZERO and _CENTRED.match(f"{density.family}({density.arguments}"):
            return found[1], 0.5
        return (found[1], 1.0) if density.family in families else None


def _has_finite_volume(own: Declaration) -> bool:
    return bool(own.lower and own.upper) or any(x in own.kind for x in _BOUNDED_KINDS)


def _switched(line: Line, text: str, part: Part) -> str:
    """The line, so that it runs only from this part on."""
    declared = declared_in(line.text)
    test = f"if ({SWITCH} >= {int(part)})"
    if not declared:
        return f"{{ {test} {text} }}"
    pieces = (
        f"{x.head}{name};" + (f" {test} {name} = {x.value};" if x.value else "")
        for name, x in declared.items()
    )
    return " ".join(pieces)


def read_priors(program: str) -> Reading:
    """From a program in stanc's own format."""
    reader = _Reader(program)
    parts = {term.line: reader.part_of(term) for term in reader.terms}
    # A function of the user's own may add anything to the log density.
    calls = [x for x in reader.lines if re.search(r"_lp\(", x.text)]
    mixed = [x for x in parts if parts[x] is None]
    mixed += [x for x in calls if reader.of_values(x.text).has_data]
    kept = [x for x in reader.terms if parts[x.line] in (Part.PRIOR, Part.DOUBTFUL)]
    flows = [reader.flow(x.densities, x.rest) for x in kept]
    covered = {name for x in flows for name in x.covered or x.parameters}
    covered |= reader.needed_by(x.text for x in [*calls, *mixed])

    # Bounds and rejections cut the prior, and a loop might not end without its variables.
    checked = declarations(program, "transformed parameters")
    always = [x.head for x in reader.parameters.values()] + [x.text for x in calls]
    always += [name for name, own in checked.items() if reader.may_be_rejected(name, own)]
    always += [x.text for x in reader.lines if x.text.startswith(("while", "jacobian +="))]
    always += [y for x in reader.lines if x.text.startswith(("reject", "fatal_")) for y in x.within]
    needed_by = lambda terms: reader.needed_by(
        [*always, *(text for x in terms for text in (x.line.text, *x.line.within))]
    )

    # A whole density that nothing else reads has a known integral, whatever its arguments are.
    # But a term by hand may be there to make up for a half.
    may_make_up = bool(mixed or calls) or Part.DOUBTFUL in parts.values()
    shares: dict[str, float] = {}
    count = None
    while count != len(shares):
        count = len(shares)
        for term in kept[::-1]:
            found = reader.share_of(term) if parts[term.line] is Part.PRIOR else None
            others = [x for x in kept if x is not term]
            if found and found[0] not in needed_by(others) and not (found[1] < 1 and may_make_up):
                shares[found[0]] = found[1]
                parts[term.line] = Part.WHOLE
                kept = others

    # Stan checks a bound even where it cannot fail, so its variable must have a value.
    needed = needed_by(kept) | reader.needed_by(
        x for x, own in checked.items() if own.lower or own.upper
    )
    texts = program.splitlines()
    for line in reader.lines:
        assigned = _assignments(line)
        is_integer = re.match(r"(array\[.*?\] )?int\b", line.text)
        is_idle = assigned and needed.isdisjoint(assigned) and not (line.is_head or is_integer)
        part = Part.WHOLE if is_idle or line.text.startswith("print") else parts.get(line)
        if part and line not in calls:
            texts[line.number] = _switched(line, texts[line.number].strip(), part)
    if "data {" in texts:
        texts[texts.index("data {")] += f" int {SWITCH};"
    else:
        first = texts.index("}") + 1 if texts[0] == "functions {" else 0
        texts[first] = f"data {{ int {SWITCH}; }} {texts[first]}"

    flat = (
        x for x, own in reader.parameters.items() if not (x in covered or _has_finite_volume(own))
    )
    of = lambda part: tuple(x.line.text for x in kept if parts[x.line] is part)
    return Reading(
        "\n".join(texts),
        reader.parameters,
        frozenset(flat),
        frozenset(x for x, share in shares.items() if share == 1),
        frozenset(x for x, share in shares.items() if share < 1),
        of(Part.DOUBTFUL),
        tuple(x.text for x in mixed),
        of(Part.PRIOR),
    )
