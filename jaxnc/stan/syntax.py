"""A program as stanc writes it out after parsing: without comments, and a statement to a line."""

import re
from collections.abc import Iterator
from typing import NamedTuple

FORMATTING = (
    "--auto-format",
    "--max-line-length=1000000",
    "--canonicalize=includes,braces,strip-comments,parentheses",
)
_TYPE = re.compile(
    r"(array|tuple|int|real|complex\w*|(row_|unit_|sum_to_zero_)?vector|simplex|(positive_)?ordered"
    r"|cholesky_factor_co(rr|v)|(cov_|corr_|sum_to_zero_|row_stochastic_|column_stochastic_)?matrix)"
    r"[ <\[(]"
)
_DENSITY = re.compile(r"\b(\w+)_lu?p[dm]f\(")


class Line(NamedTuple):
    """One line, with its strings emptied.

    Attributes:
        within: The heads of the loops and branches around it.
    """

    number: int
    block: str
    text: str
    within: tuple[str, ...]

    @property
    def is_head(self) -> bool:
        """Whether it only opens or closes a loop, a branch or a scope."""
        return not self.text.endswith(";")


def lines_of(program: str) -> Iterator[Line]:
    """Those within the blocks."""
    block = ""
    heads: dict[int, str] = {}
    for number, raw in enumerate(program.splitlines()):
        text = re.sub(r'"[^"]*"', '""', raw.strip())
        indent = len(raw) - len(raw.lstrip())
        if not text or not indent:
            block = text.removesuffix(" {") or block
            continue
        # A later branch depends on the conditions of the earlier ones too.
        earlier = heads.get(indent, "") if text.startswith("} else") else ""
        heads = {depth: head for depth, head in heads.items() if depth < indent}
        yield Line(number, block, text, tuple(heads.values()))
        heads[indent] = earlier + text


def outside_brackets(text: str) -> str:
    """The text at its own length, with dots for whatever lies within brackets of any kind."""
    depth = 0
    characters = []
    for character in text:
        depth -= character in ")]}"
        characters.append("." if depth > 0 else character)
        depth += character in "([{"
    return "".join(characters)


def split_at(pattern: str, text: str) -> tuple[str, str] | None:
    """The two sides of the first match that is in no brackets."""
    found = re.search(pattern, outside_brackets(text))
    return found and (text[: found.start()], text[found.end() :])


def names_in(text: str) -> set[str]:
    """Every variable that it mentions."""
    return set(re.findall(r"\b[A-Za-z]\w*\b(?!\()", text))


def values_in(text: str) -> set[str]:
    """The variables whose values it takes, and not only as indices or for their sizes."""
    text = re.sub(r"\b(rows|cols|size|num_elements)\(\w+\)", "0", text)
    shorter = None
    while shorter != text:
        shorter = text
        text = re.sub(r"(?<=[\w)])\[[^\[\]]*\]", "", text)
    return names_in(text)


class Density(NamedTuple):
    """A call such as `normal_lpdf(y | mu, 1)`, or a statement such as `y ~ normal(mu, 1)`."""

    family: str
    variate: str
    arguments: str


def densities_in(text: str) -> tuple[list[Density], str]:
    """The log densities that an expression calls, and what is left of it without them."""
    call = _DENSITY.search(text)
    if not call:
        return [], text
    length = outside_brackets(text[call.end() - 1 :]).index(")")
    inside = text[call.end() : call.end() + length - 1]
    later, rest = densities_in(text[call.end() + length :])
    variate, arguments = split_at(r" ?\|(?!\|)", inside) or (inside, "")
    return [Density(call[1], variate, arguments), *later], text[: call.start()] + rest


class Declaration(NamedTuple):
    """A variable.

    Attributes:
        kind: Its type, or that of its entries if it is an array, as `simplex`.
        head: All that comes before its name.
        length: The text of its first size, if it has any.
        value: That which it is given at once.
    """

    kind: str
    head: str
    length: str | None
    lower: str | None
    upper: str | None
    value: str | None


def declared_in(text: str) -> dict[str, Declaration]:
    """The variables of a line, if it is a declaration."""
    if not _TYPE.match(text):
        return {}
    pattern = r"(?:array\[\.*\] )?(\w+)(?:\(\.*\))?(<.*?>)?(?:\[\.*\])? "
    found = re.match(pattern, outside_brackets(text))
    assert found is not None
    head = found[0]
    constraint = text[found.start(2) + 1 : found.end(2) - 1] if found[2] else ""
    options = dict(x.split("=", 1) for x in split_at(", ", constraint) or [constraint] if x)
    sizes = re.search(r"\[\.*\]", head[: found.start(1)] or head[max(found.end(1), found.end(2)) :])
    offset = 0 if found.start(1) else max(found.end(1), found.end(2))
    length = sizes and text[offset + sizes.start() + 1 : offset + sizes.end() - 1]
    declared = {}
    rest: str | None = text[len(head) : -1]
    while rest:
        own, rest = split_at(", ", rest) or (rest, None)
        name, _, value = own.partition(" = ")
        bounds = options.get("lower"), options.get("upper")
        declared[name] = Declaration(found[1], text[: len(head)], length, *bounds, value or None)
    return declared


def declarations(program: str, *blocks: str) -> dict[str, Declaration]:
    """The variables of these blocks."""
    lines = (line for line in lines_of(program) if line.block in blocks)
    return {name: x for line in lines for name, x in declared_in(line.text).items()}
