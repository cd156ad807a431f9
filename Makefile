PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --constraint requirements-dev.txt
INSTALLED := .venv/.installed
# Some platforms have no wheel of these. Their tests are then skipped, except in CI.
PEERS := torch,stable-baselines3,sb3-contrib stormpy polars mdpsolver
LEARNER = $(shell $(BIN)/python -c "import stable_baselines3" 2>/dev/null || echo --learner q-learning)

.PHONY: install demo test lint docs pictures fuzz package lowest

install: $(INSTALLED)

$(INSTALLED): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	grep -vE "^($$(echo $(PEERS) | tr ', ' '||'))==" requirements-dev.txt >.venv/required.txt
	$(PIP) --requirement .venv/required.txt --editable .
	for peer in $(PEERS); do \
	    $(PIP) --only-binary :all: $$(echo $$peer | tr , ' ') && continue; \
	    [ -z "$$CI" ] || exit 1; \
	    echo "Could not install $$peer. The tests that need it will be skipped."; \
	done
	touch $@ .venv/.demo

.venv/.demo: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	-$(PIP) --only-binary :all: torch stable-baselines3
	touch $@

demo: .venv/.demo
	$(BIN)/smdp paper
	@$(if $(LEARNER),echo "PPO needs torch and it could not be installed. Training Q-learning instead.")
	$(BIN)/smdp compare SMDPGrid-v0 $(LEARNER)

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
