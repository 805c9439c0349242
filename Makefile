PYTHON ?= python3
CORES ?= all
STUDY ?= config/paper.yaml
RELEASE ?= 9342c5a
BIN := .venv/bin

.PHONY: run setup test test-workflow verify test-browser test-cluster test-install lint bench bench-boxes bench-nstop bench-potts bench-programs bench-workflow bench-release bench-studies bench-waiting lock

run: setup
	$(BIN)/kmc-epr run "$(STUDY)" --cores $(CORES)

setup: .venv/installed

.venv/installed: requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kmc-epr needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -m compileall -q src
	touch $@

test: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-workflow: setup
	$(BIN)/pytest -m workflow --numprocesses 2 --dist loadfile

verify: setup
	$(BIN)/pytest -m verify --numprocesses 2 --maxschedchunk 1 -rP

test-browser test-cluster test-install: test-%: setup
	$(BIN)/pytest -m $*

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

bench: setup
	$(BIN)/python benchmarks/simulator.py $(if $(SPPARKS),--spparks "$(SPPARKS)")

bench-boxes: setup
	$(BIN)/python benchmarks/boxes.py

bench-nstop: setup
	$(BIN)/python benchmarks/nstop.py

bench-potts: setup
	$(BIN)/python benchmarks/potts.py

bench-programs: setup
	$(BIN)/python benchmarks/programs.py $(if $(SPPARKS),"$(SPPARKS)")

bench-workflow: setup
	$(BIN)/python benchmarks/workflow.py

bench-release: setup
	$(BIN)/python benchmarks/release.py "$(RELEASE)"

bench-studies: setup
	$(BIN)/python benchmarks/studies.py "$(RELEASE)"

bench-waiting: setup
	$(BIN)/python benchmarks/waiting.py "$(RELEASE)"

# Needs uv.
lock:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--fork-strategy fewest --no-header --no-annotate --quiet --output-file requirements.lock
