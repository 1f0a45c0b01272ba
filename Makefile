PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_FLAGS := -q -n auto --maxprocesses 4

# The first of these Pythons that runs. Those of pyenv will do.
first_python = $(shell for p in $(1:%=python%) $(1:%="$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/%.*/bin/python); \
	do $$p -c 'import venv' 2>/dev/null && { echo $$p; break; }; done)
# The newest JAX needs Python 3.12 or later.
NEWEST_PYTHON ?= $(call first_python,3.14 3.13 3.12)
PYTHON_3_12 ?= $(call first_python,3.12)

.PHONY: accelerator demo check test test-accelerator test-bare test-float32 test-faults test-slow test-slow-default test-examples test-newest test-pymc test-samplers test-stan test-wheel lint docs benchmark scoreboard

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.base

demo: $(VENV)/.base
	$(BIN)/jaxnc demo

# For instance: make accelerator ARGS="design WarpU". It installs nothing if $(PYTHON) has what it needs.
accelerator:
	@python=$(PYTHON); \
	$$python -c 'import jaxnc' 2>/dev/null || { $(MAKE) $(VENV)/.base && python=$(BIN)/python; }; \
	$$python -m jaxnc benchmark --output results/accelerator.csv $(ARGS)

test: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_FLAGS) --dist loadfile

check: lint
	$(BIN)/pytest $(PYTEST_FLAGS) --dist loadfile -m "quick and not slow"

test-faults: $(VENV)/.dev
	$(BIN)/python tests/faults.py

test-slow: $(VENV)/.dev
	JAXNC_TEST_OPTIMISED=1 $(BIN)/pytest $(PYTEST_FLAGS) -m slow --timeout 3600

# The slow tests of the default and of plans, less the one that takes many minutes.
test-slow-default: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_FLAGS) -m slow $(addprefix tests/,annealing auto batch draws fits importance latents modes planner plans regions spaces) \
		--deselect tests/latents/test_many_latents.py::test_error_bars_are_honest

# Tests run in float64 without optimisation, and users in float32 with it.
test-float32: $(VENV)/.dev
	JAXNC_TEST_OPTIMISED=1 $(BIN)/pytest $(PYTEST_FLAGS) -m as_users_run

test-examples: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_FLAGS) -m "examples and not slow"

.venv-newest/.test: pyproject.toml
	$(or $(NEWEST_PYTHON),$(PYTHON)) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade jax jaxlib --editable ".[test]"
	touch $@

test-newest: .venv-newest/.test
	.venv-newest/bin/pytest $(PYTEST_FLAGS) --dist loadfile -m "quick and not slow"

# What a machine with a GPU often has: older libraries, no ArviZ or funsor, and jaxnc not installed.
.venv-bare/.test:
	$(or $(PYTHON_3_12),$(error test-bare needs Python 3.12)) -m venv .venv-bare
	.venv-bare/bin/pip install --quiet jax==0.11.2 jaxlib==0.11.2 numpyro==0.21.0 equinox optax \
		jaxtyping scipy threadpoolctl tqdm chex matplotlib pandas pytest pytest-timeout pytest-xdist
	touch $@

test-bare: .venv-bare/.test
	.venv-bare/bin/python -m pytest $(PYTEST_FLAGS) --dist loadfile -m "quick and not slow"

test-accelerator: .venv-bare/.test
	$(MAKE) accelerator PYTHON=.venv-bare/bin/python

# PyMC pins its own versions. Python 3.11 gets PyMC 5, and later ones PyMC 6.
.venv-pymc/.test: pyproject.toml
	$(PYTHON) -m venv .venv-pymc
	.venv-pymc/bin/pip install --quiet --editable ".[pymc]" bambi pytest pytest-timeout
	touch $@

test-pymc: .venv-pymc/.test
	.venv-pymc/bin/pytest -q tests/from_pymc

# CmdStan needs the compiler of its own environment.
.cmdstan:
	micromamba create --quiet --yes --prefix "$(CURDIR)/.cmdstan" --channel conda-forge cmdstan

# Other samplers pin their own versions too.
.venv-others/.test: pyproject.toml
	$(PYTHON) -m venv .venv-others
	.venv-others/bin/pip install --quiet --editable ".[arviz]" pytest pytest-timeout \
		emcee dynesty nautilus-sampler ultranest bilby getdist anesthetic cobaya
	touch $@

test-samplers: .venv-others/.test
	.venv-others/bin/pytest -q tests/from_samplers

WITH_STAN := $(if $(CMDSTAN),,micromamba run --prefix "$(CURDIR)/.cmdstan")

test-stan: $(VENV)/.dev $(if $(CMDSTAN),,.cmdstan)
	$(WITH_STAN) $(BIN)/pytest -q -m stan tests/from_stan

test-wheel:
	set -e; place=$$(mktemp -d); trap 'rm -rf "$$place"' EXIT; cd "$$place"; \
	$(PYTHON) -m venv env; \
	env/bin/pip wheel --quiet --no-deps "$(CURDIR)"; \
	env/bin/pip install --quiet jaxnc-*.whl; \
	env/bin/jaxnc demo; \
	env/bin/pip uninstall --quiet --yes jaxnc; \
	env/bin/pip install --quiet "git+file://$(CURDIR)"; \
	env/bin/jaxnc demo

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

benchmark: $(VENV)/.base
	$(BIN)/python -m benchmarks.speed

# For instance: make scoreboard ARGS="--seeds 0 40 --only 'no draws'"
scoreboard: $(VENV)/.base
	$(BIN)/python -m benchmarks.scoreboard $(ARGS)
