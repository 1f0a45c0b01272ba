"""Bayes factors in the words and tables of a paper, as Markdown or LaTeX."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxnc.core.results import Ratio
from jaxnc.core.status import Flag, Status
from jaxnc.runtime.tables import format_table

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "±": r"$\pm$",
} | {x: f"\\{x}" for x in "&%$#_{}"}  # fmt: skip


class _Factor(str):
    """A number as plain text, which may end in an exponent."""


def _marked(text: str, latex: bool) -> str:
    """The text, with nothing in it that the format would take for a command."""
    if isinstance(text, _Factor) and (parts := re.fullmatch(r"([\d.]+)e\+?(-?\d+)(.*)", text)):
        power = (
            rf"${parts[1]} \times 10^{{{parts[2]}}}$"
            if latex
            else f"{parts[1]} × 10<sup>{parts[2]}</sup>"
        )
        return power + _marked(parts[3], latex)
    text = " ".join(text.splitlines())
    if latex:
        return "".join(_LATEX.get(x, x) for x in text)
    return re.sub(r"[\\`*_\[\]<>|$~&#]", lambda found: f"\\{found[0]}", text)


def factor(log_value: float, stderr: float) -> str:
    """A Bayes factor on its natural scale, with its relative Monte Carlo error."""
    if not math.isfinite(log_value):
        return "undefined" if math.isnan(log_value) else "infinite" if log_value > 0 else "0"
    if log_value == stderr == 0:
        return "1"
    # The factor itself may be beyond floating point.
    power = math.floor(log_value / math.log(10) + 2.2e-4)
    digits = math.exp(log_value - power * math.log(10))
    text = (
        f"{digits:.2f}e{power:+}"
        if not -3 <= power < 5
        else f"{round(digits, 2) * 10.0**power:,.{max(2 - power, 0)}f}"
    )
    percent = 100 * stderr
    return _Factor(f"{text} ± {percent:.{2 if percent < 0.095 else 1 if percent < 9.5 else 0}f}%")


def probability(value: float, stderr: float | None = None) -> str:
    """To three decimals, and never as 0 or 1 unless it is just that."""
    if math.isnan(value):
        return "undefined"
    if value < 0.0005:
        return "< 0.001" if value or stderr else "0"
    if value > 0.9995:
        return "> 0.999"
    return f"{value:.3f}" + (f" ± {stderr:.3f}" if stderr and stderr >= 0.0005 else "")


def _doubts(status: Status) -> str:
    flags = (x for x in status.flags if not Status.of({x: True}).ok or x is Flag.CONDITIONAL)
    return ", ".join(str(x.name).replace("_", " ").lower() for x in flags)


def cells(ratio: Ratio) -> tuple[str, str]:
    """The factor and its doubts."""
    return factor(float(ratio.log_ratio), float(ratio.stderr)), _doubts(ratio.status) or "none"


def sentence(ratio: Ratio, first: str, second: str, latex: bool) -> str:
    """How much better the `first` predicts the data than the `second`, with any doubts."""
    value, doubts = cells(ratio)
    parts = [
        f"The Bayes factor for {first} against {second} is ",
        value,
        " (Monte Carlo standard error).",
    ]
    if not ratio.ok:
        parts.append(f" This estimate is not reliable ({doubts}).")
    elif Flag.CONDITIONAL in ratio.status:
        parts.append(" It is conditional on priors whose constants are not known.")
    return "".join(_marked(x, latex) for x in parts)


class Table(NamedTuple):
    """Cells of plain text. The first column holds names."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _lines(self, latex: bool, join: Callable[[list[str]], str]) -> list[str]:
        return [join([_marked(x, latex) for x in row]) for row in (self.header, *self.rows)]

    def text(self) -> str:
        """For a terminal."""
        return format_table(*self)

    def markdown(self) -> str:
        """A pipe table."""
        header, *rows = self._lines(False, lambda x: f"| {' | '.join(x)} |")
        return "\n".join([header, "|:--|" + "--:|" * (len(self.header) - 1), *rows])

    def latex(self) -> str:
        """A `tabular`, which needs no package."""
        header, *rows = self._lines(True, lambda x: rf"{' & '.join(x)} \\")
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        return "\n".join([begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"])
