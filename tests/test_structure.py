"""The public API is pinned, documented and layered.

After adding to it, refresh the list: `python tests/test_structure.py > tests/public_api.txt`.
"""

import ast
import dataclasses
import inspect
import re
import sys
from pathlib import Path

import pytest

import jaxnc

pytestmark = pytest.mark.quick
PACKAGE = Path(jaxnc.__file__).parent
FAMILIES = "bridge", "importance", "saris", "multicanonical", "tempering", "tilting"
LAYERS = (
    ("numerics", "runtime", "version"),
    ("core",),
    ("targets", "stan", "draws", "readers", "proposals", "mcmc", "auto.modes"),
    ("auto.machines",),
    ("auto.annealing", "auto.latents"),
    FAMILIES,
    ("auto.planner",),
    ("auto.plans", "regions", "intake"),
    ("auto",),
    ("auto.batch",),
    ("verbs", "problems", "spaces", "fits"),
    ("cli", "benchmark", "studies", "plots"),
)
FLOORS = {folder: floor for floor, folders in enumerate(LAYERS) for folder in folders}


def public_objects(module=jaxnc):
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from public_objects(found)
        else:
            yield f"{module.__name__}.{name}", found


def signature(function):
    def shown(parameter):
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, str | int | float | None):
            default = "..."
        return parameter.replace(annotation=parameter.empty, default=default)

    return str(
        inspect.Signature([shown(p) for p in inspect.signature(function).parameters.values()])
    )


def describe():
    for name, found in public_objects():
        if found is jaxnc.Flag:
            yield from (f"{name}.{flag.name} = {flag.value}" for flag in found)
        elif inspect.isclass(found) and issubclass(found, Exception):
            yield name
        else:
            yield name + signature(found)
        if inspect.isclass(found) and found is not jaxnc.Flag:
            own = [base for base in found.__mro__ if base.__module__.startswith("jaxnc")]
            fields = (
                {field.name for field in dataclasses.fields(found)}
                if dataclasses.is_dataclass(found)
                else set()
            )
            for member in sorted({m for base in own for m in vars(base) if m[0] != "_"} - fields):
                value = getattr(found, member)
                yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def test_public_names_and_signatures_are_pinned():
    assert list(describe()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring_and_every_flag_a_remedy():
    assert [name for name, found in public_objects() if not found.__doc__] == []
    page = (Path(__file__).parents[1] / "docs/status.md").read_text("utf-8")
    assert set(re.findall(r"^\| `([A-Z_]+)`", page, re.MULTILINE)) == {
        flag.name for flag in jaxnc.Flag
    }
    assert all(len(str(jaxnc.Status.of({flag: True}))) > 60 for flag in jaxnc.Flag)


def folder_of(parts):
    return next(x for x in (".".join(parts[:2]), parts[0]) if x in FLOORS)


def test_imports_run_one_way():
    for path in PACKAGE.glob("*/**/*.py"):
        home = folder_of(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxnc"):
                for alias in node.names:
                    used = folder_of([*node.module.split(".")[1:], alias.name])
                    assert FLOORS[used] <= FLOORS[home], f"{path} imports {used}"
                    across = used in FAMILIES and home in FAMILIES
                    assert used == home or not across, f"{path} imports {used}"


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plots\]"'):
        jaxnc.plots.study([])


if __name__ == "__main__":
    print("\n".join(describe()))
