PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --constraint requirements-dev.txt
INSTALLED := .venv/.installed
# Some platforms have no wheel of these. Their tests are then skipped, except in CI.
PEERS := torch,stable-baselines3,sb3-contrib stormpy polars mdpsolver
LEARNER = $(shell $(BIN)/python -c "import stable_baselines3" 2>/dev/null || echo --learner q-learning)
# `make clients` keeps an environment for each library here.
CLIENTS_DIR ?= .clients
CLIENTS := client-cleanrl client-tianshou client-torchrl client-d3rlpy
FUZZ_CASES ?= 10000

.PHONY: install demo test test-slow lint docs pictures reference yardsticks fuzz package lowest clients $(CLIENTS)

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
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: install
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build --strict

pictures: install
	$(BIN)/python docs/redraw.py

# All baselines on all suites, which takes over an hour. It resumes if it is stopped.
reference: install
	for suite in hard network transfer all; do $(BIN)/smdp bench --task $$suite --out .reference/$$suite || exit 1; done
	$(BIN)/python -m smdp_experiments.tools.write_reference .reference/hard .reference/network .reference/transfer .reference/all

yardsticks: install
	$(BIN)/python -m smdp_experiments.tools.yardsticks

# Two processes, each with its own seeds. For a longer run: make fuzz FUZZ_CASES=100000
fuzz: install
	$(MAKE) --jobs 2 fuzz-from-0 fuzz-from-$(FUZZ_CASES)

fuzz-from-%:
	$(BIN)/python tests/helpers/fuzz.py $(FUZZ_CASES) $*

package: install
	.ci/package

lowest:
	PYTHON=$(PYTHON) .ci/lowest

clients: $(CLIENTS)

client-cleanrl: PINS := gymnasium==1.4.0
client-tianshou: PINS := gymnasium==1.4.0 tianshou==2.1.0
client-torchrl: PINS := gymnasium==1.4.0 torchrl==0.15.0 tensordict==0.15.7
client-d3rlpy: PINS := gymnasium==1.0.0 d3rlpy==2.8.1

$(CLIENTS): client-%:
	test -x "$(CLIENTS_DIR)/$*/bin/pip" || $(PYTHON) -m venv "$(CLIENTS_DIR)/$*"
	"$(CLIENTS_DIR)/$*/bin/pip" install --quiet torch==2.13.0 numpy==2.4.6 $(PINS) --editable .
	OMP_NUM_THREADS=1 "$(CLIENTS_DIR)/$*/bin/python" tests/helpers/clients.py $*
