PYTHON ?= python3
NEW_PYTHON ?= $(shell .ci/new-python)
BIN := .venv/bin

.PHONY: demo test test-slow test-optimised test-newest pictures lint benchmark gpu-check gpu-test

demo: .venv/.has-package
	mkdir -p build
	$(BIN)/jfluid solve experiments/models/multiplexer.toml --t 10 20 50 --x 0 1 2 5 10 \
		--initial 0 --plot build/demo.png

test: .venv/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and not reference"

test-optimised: .venv/.has-test
	XLA_FLAGS= $(BIN)/pytest -q -n 2 --dist worksteal -m reference

# The newest JAX needs a newer Python than jfluid does, so it gets an environment of its own.
test-newest:
	$(NEW_PYTHON) -m venv build/newest
	build/newest/bin/pip install -q --upgrade -e ".[test]" jax jaxlib
	build/newest/bin/python -c "import jax; print('JAX', jax.__version__)"
	build/newest/bin/pytest -q -n 2 --dist worksteal -m "not slow" tests/jaxtools tests/methods \
		tests/solve tests/test_progress.py tests/laws/test_stationary.py

pictures: .venv/.has-package
	$(BIN)/python -m experiments.pictures

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.has-benchmark
	for name in notebook first_answer start_up many_sizes sweeps cores recurrence stationary transform \
		schedules regimes classes episodes planning growth retries special_cases; do \
		$(BIN)/python experiments/benchmarks/$$name.py || exit 1; done

# CUDA's libraries take 6 GB, so they get an environment of their own.
gpu-check: build/cuda/.installed
	JAX_PLATFORMS=cpu build/cuda/bin/python experiments/benchmarks/gpu_check.py

# With no NVIDIA driver, it takes whatever device the project's own environment finds.
HAS_DRIVER := $(shell command -v nvidia-smi)
gpu-test: $(if $(HAS_DRIVER),build/cuda/.installed,.venv/.has-test)
	$(dir $<)bin/python experiments/benchmarks/device_report.py

build/cuda/.installed: pyproject.toml
	$(PYTHON) -m venv build/cuda
	build/cuda/bin/pip install -q -e ".[test]" "jax[cuda12]"
	touch $@

.venv/.has-package: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.has-%: .venv/.has-package
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
