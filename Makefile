PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint docs pictures fuzz package lowest

install: $(INSTALLED)

$(INSTALLED): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements-dev.txt --editable .
	touch $@

demo: install
	$(BIN)/smdp paper
	$(BIN)/smdp compare SMDPGrid-v0

test: install
	$(BIN)/python -m pytest --numprocesses 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build --strict

pictures: install
	$(BIN)/python docs/redraw.py

fuzz: install
	$(BIN)/python tests/helpers/fuzz.py 50000

package: install
	.ci/package

lowest:
	PYTHON=$(PYTHON) .ci/lowest
