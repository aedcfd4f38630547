PYTHON ?= python3
BIN := .venv/bin
# The tests start many processes, and without cached bytecode each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench fuzz mutants

demo: .venv/.base
	@$(BIN)/smgwkit demo

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

bench: .venv/.dev
	@status=0; for benchmark in benchmarks/bench_*.py; do \
		echo "== $$benchmark"; $(BIN)/python $$benchmark || status=1; done; exit $$status

fuzz: .venv/.dev
	@$(BIN)/python -m pip install --disable-pip-version-check -e '.[fuzz]'
	nice $(BIN)/python fuzz/run.py $(FUZZ)

mutants: .venv/.mutants
	@nice $(BIN)/python mutants/run.py $(PART) $(if $(SURVIVORS),--survivors) $(if $(ONLY),--only '$(ONLY)') $(addprefix --test=,$(TESTS))

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	@echo "Installing smgwkit into .venv (about a minute, once)"
	@$(BIN)/python -m pip install --disable-pip-version-check -e .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	@echo "Installing smgwkit, its extras and the test tools into .venv (a few minutes, once)"
	@$(BIN)/python -m pip install --disable-pip-version-check -e '.[dev]'
	@touch $@ .venv/.base

.venv/.mutants: pyproject.toml | $(BIN)/python
	@$(BIN)/python -m pip install --disable-pip-version-check --quiet -e '.[mutants]'
	@touch $@
