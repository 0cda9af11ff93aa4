# Each target creates the virtual environment and installs what it needs. PYTHON must be 3.11 to 3.14.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all lint docs bench accelerators figures studies clean

demo: $(VENV)/.base
	$(BIN)/python experiments/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 -m ""

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Read it with `python -m http.server --bind 127.0.0.1 -d site`, since search needs a server.
docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.peers
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scale.py

# It has an environment of its own, since JAX warns of a CUDA plugin that finds no GPU.
accelerators: $(VENV)/.accelerators
	$(VENV)/accelerators/bin/python benchmarks/accelerators.py $(WORKLOADS)

figures: $(VENV)/.base
	for name in demo gallery hiv hiv_delay svir sirs schemes reproduction bifurcations; do $(BIN)/python experiments/$$name.py || exit; done

# BLOWFLIES is the optional path of blowflies.csv from the R package pomp.
studies: $(VENV)/.base
	$(BIN)/python experiments/sensitivities.py
	$(BIN)/python experiments/fits.py $(BLOWFLIES)
	$(BIN)/python experiments/recovery.py
	$(BIN)/python experiments/bands.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 15) else "jaxdelay needs Python 3.11 to 3.14: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.peers: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[$*]"
	@touch $@

$(VENV)/.accelerators: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv $(VENV)/accelerators
	$(VENV)/accelerators/bin/pip install -q -e ".[accelerators]"
	@touch $@

clean:
	rm -rf .venv out site
