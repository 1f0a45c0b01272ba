"""Running the code on a page of the manual, and holding it to the output that the page shows.

`python tests/manual.py PAGE ...` writes what the code prints into the pages.
"""

import contextlib
import io
import math
import re
import sys
import warnings
from pathlib import Path

import jax

import jaxnc

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r'^```python\n(.*?)^```\n(?:\n```text title="Output"\n(.*?)^```\n)?', re.MULTILINE | re.DOTALL
)
NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
FIGURE = re.compile(rf"({NUMBER})(?: ± ({NUMBER})|(%| evaluations))?")


def pages():
    found = ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))
    return [page for page in found if EXAMPLE.search(page.read_text("utf-8"))]


def run(page):
    """For each example: its code, the output that the page shows, and what it printed."""
    names, examples = {"__name__": page.stem}, []
    # Readers start from JAX's default precision, except that PyMC switches to float64.
    with jax.enable_x64(page.stem == "pymc"), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxnc.ReliabilityWarning)  # the outputs show any doubts
        for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), names)
            examples.append((code, shown, printed.getvalue()))
    return examples


def _same_figure(shown, printed):
    read = lambda found: (float(x.replace(",", "")) for x in (found[1], found[2] or "0"))
    (old, old_error), (new, new_error) = read(shown), read(printed)
    if shown[2]:
        like_errors = old_error <= 4 * new_error and new_error <= 4 * old_error
        return like_errors and abs(old - new) <= 4.5 * math.hypot(old_error, new_error)
    if shown[3] == " evaluations":
        return old / 4 <= new <= 4 * old
    if shown[3] == "%":
        return abs(old - new) <= 5
    return math.isclose(old, new, rel_tol=0.05, abs_tol=0.1) if "." in shown[1] else old == new


def agrees(shown, printed):
    """The same words, and the same figures up to chance: MCMC differs from machine to machine.

    So may the default's choice between two references that fit about equally well.
    """
    without_choice = lambda text: re.sub(r"(?<=\(Auto): [^;]*", "", text)
    shown, printed = without_choice(shown), without_choice(printed)
    words = lambda text: FIGURE.sub("#", text).split()
    figures = zip(FIGURE.finditer(shown), FIGURE.finditer(printed), strict=True)
    return words(shown) == words(printed) and all(_same_figure(*pair) for pair in figures)


def check(page):
    for _, shown, printed in run(page):
        assert agrees(shown, printed), f"{page.name} shows\n{shown}but its code prints\n{printed}"


def update(page):
    examples = iter(run(page))

    def rewritten(_):
        code, _, printed = next(examples)
        return f"```python\n{code}```\n" + f'\n```text title="Output"\n{printed}```\n' * bool(
            printed
        )

    page.write_text(EXAMPLE.sub(rewritten, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        update(Path(name))
