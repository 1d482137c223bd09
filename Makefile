PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/.has-package
	mkdir -p build
	$(BIN)/jfluid solve experiments/models/multiplexer.toml --t 10 20 50 --x 0 1 2 5 10 \
		--initial 0 --plot build/demo.png

test: .venv/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.has-benchmark
	for name in recurrence stationary transform planning start_up growth; do \
		$(BIN)/python experiments/benchmarks/$$name.py || exit 1; done

.venv/.has-package: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.has-%: .venv/.has-package
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
