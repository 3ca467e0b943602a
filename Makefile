PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-containers test-apptainer test-shipping test-lowest kernels lint benchmarks boutiques lock

demo: $(VENV)/.installed
	$(BIN)/bayesparc-demo demo

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test-containers: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m shipping tests/shipping/test_containers.py

test-apptainer: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m shipping tests/shipping/test_apptainer.py

test-shipping: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m shipping tests/shipping/test_install.py tests/shipping/test_slurm.py

# The oldest releases that pyproject.toml allows. Run with the oldest supported Python.
test-lowest:
	rm -rf build/lowest
	$(PYTHON) -m venv build/lowest
	sed -n '/^dependencies = /,/^]/s/^ *"\(.*\)>=\([^,]*\).*",$$/\1==\2/p' pyproject.toml > build/lowest/pins.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/pins.txt --editable ".[dev]"
	build/lowest/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(TESTS)

kernels: $(VENV)/.installed
	$(BIN)/python containers/compile_kernels.py

benchmarks: $(VENV)/.installed
	$(BIN)/python -m benchmarks real simulated speed

boutiques: $(VENV)/.installed
	$(BIN)/python -m bidsapp.cli.boutiques > containers/boutiques.json

# Run with the oldest supported Python, so that the pins suit every base image.
lock:
	rm -rf build/lock
	$(PYTHON) -m venv build/lock
	build/lock/bin/pip install --quiet ".[dask]" "setuptools>=77"
	(echo "# Made by 'make lock'."; build/lock/bin/pip list --format=freeze --exclude bayesparc --exclude pip) > containers/requirements.lock

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
