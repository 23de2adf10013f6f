PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest

.PHONY: demo test lint docs soak test-lowest test-docker test-lan test-ray bench figures

demo: .venv/.base
	$(BIN)/prftps run configs/paper.toml

# The tests spend a third of their time waiting on sockets, so three workers fill two cores.
# They start hundreds of agents, each of which would compile the source where PYTHONDONTWRITEBYTECODE is set.
test: .venv/.dev
	$(BIN)/python -m compileall -q agent coordinator studies lab
	$(PYTEST) -n 3

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# The memory test reads its own process's size, so it shares that process with no other test.
soak: .venv/.dev
	$(PYTEST) -m soak tests/daemon/test_api.py
	$(PYTEST) -n 2 -m soak --ignore tests/daemon/test_api.py

test-lowest: .venv-lowest/.dev
	.venv-lowest/bin/python -m pytest $(or $(ONLY),-n 3)

test-docker: .venv/.dev
	$(PYTEST) -m docker

test-lan: .venv/.dev
	$(PYTEST) -m lan

test-ray: .venv/.dev .venv/.ray
	$(PYTEST) -m ray

bench: .venv/.bench .venv-flower/.flower
	$(BIN)/python benchmarks/run.py $(ONLY)

figures: .venv/.dev
	$(BIN)/prftps compare --out out/compare
	cp out/compare/*.png docs/figures/
	$(BIN)/prftps compare --processes --out out/processes
	cp out/processes/residuals-bytes.png docs/figures/

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev .venv/.docs .venv/.bench .venv/.ray: .venv/.%: .venv/.base
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@

# Every "NAME>=VERSION" in pyproject.toml is held to that very version.
.venv-lowest/.dev: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install -q -c .venv-lowest/lowest.txt -e '.[dev]'
	touch $@

# Flower would hold cryptography to an older version, and the benchmark uses some of its insides.
.venv-flower/.flower:
	$(PYTHON) -m venv .venv-flower
	.venv-flower/bin/python -m pip install -q flwr==1.42.0
	touch $@
