# Each target sets up a virtual environment first, so python3 and make are all that is needed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo test test-slow test-lowest lint bench

demo: $(VENV)/.installed
	$(BIN)/ordqr run configs/quickstart.toml

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist loadfile

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist loadfile -m slow

# The oldest version that pyproject.toml allows of each dependency, in an environment of its own.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python .ci/smoke.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-dev
	$(BIN)/python bench/speed.py

# Debian's python3 cannot put pip in an environment without the python3-venv package.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

# Old releases have no wheels for new Pythons, so give this one the oldest: make test-lowest PYTHON=python3.11
$(LOWEST)/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --prefer-binary --requirement $(LOWEST)/lowest.txt --editable .
	touch $@
