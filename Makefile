PYTHON ?= python3
# A folder with the melanoma and Poisson data; docs/paper.md says where they are published.
DATA ?= $(wildcard ../shared/data)

USER_ENV := .venv/user
DEV_ENV := .venv/dev
PYTEST := $(DEV_ENV)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-exhaustive test-lowest lint bench paper clean

demo: $(USER_ENV)/installed
	$(USER_ENV)/bin/cbf-stan demo

test: $(DEV_ENV)/installed
	$(PYTEST) -m "not slow"

test-slow: $(DEV_ENV)/installed
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(DEV_ENV)/installed
	$(PYTEST) -m exhaustive

# Python 3.11 or 3.12, for which the oldest libraries have wheels.
test-lowest:
	$(PYTHON) -m venv .venv/lowest
	$(PYTHON) .ci/lowest.py > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install --quiet --constraint .venv/lowest/pins.txt --editable ".[dev]"
	$(PYTEST:$(DEV_ENV)/%=.venv/lowest/%) -m "not slow" $(TESTS)

lint: $(DEV_ENV)/installed
	$(DEV_ENV)/bin/ruff check .
	$(DEV_ENV)/bin/mypy
	$(DEV_ENV)/bin/lint-imports
	$(DEV_ENV)/bin/python .ci/import_circles.py

bench: $(DEV_ENV)/installed
	$(if $(DATA),,$(error The benchmarks need the trial data: make bench DATA=FOLDER))
	$(DEV_ENV)/bin/python -m benchmarks.speed "$(DATA)"
	$(DEV_ENV)/bin/python -m benchmarks.reading
	$(DEV_ENV)/bin/python -m benchmarks.accuracy
	$(DEV_ENV)/bin/python -m benchmarks.survival
	$(DEV_ENV)/bin/python -m benchmarks.families
	$(DEV_ENV)/bin/python -m benchmarks.ranks
	$(DEV_ENV)/bin/python -m benchmarks.screening
	$(DEV_ENV)/bin/python -m benchmarks.false_alarms
	$(DEV_ENV)/bin/python -m benchmarks.weighting

paper: $(DEV_ENV)/installed
	$(DEV_ENV)/bin/python examples/paper.py $(if $(DATA),--data "$(DATA)")

clean:
	rm -rf .venv build

$(DEV_ENV)/installed: EXTRAS := [dev]

.venv/%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS)"
	touch $@
