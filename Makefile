PYTHON ?= python3
CORES ?= all
CONFIG ?=
TARGET ?=
VERBOSE ?=

export PATH := $(CURDIR)/.venv/bin:$(PATH)
INSTALLED := .venv/.installed

OPTIONS = --cores $(CORES) $(if $(CONFIG),--configfile "$(CONFIG)")
PARALLEL = --numprocesses 2 --dist loadfile

.PHONY: paper unlock install lint test test-slow test-cluster test-lowest bench

# A workflow that ends by itself removes its lock, so one that is still there is another's.
paper: $(INSTALLED)
	@.venv/bin/python -m abcg paper $(TARGET) $(OPTIONS) $(if $(VERBOSE),--verbose) || { status=$$?; \
	test -z "$$(ls .snakemake/locks 2>/dev/null)" || echo "Another build holds the lock. If it was killed, run: make unlock" >&2; exit $$status; }

unlock: $(INSTALLED)
	@.venv/bin/python -m abcg paper --unlock $(OPTIONS)

install: $(INSTALLED)

$(INSTALLED): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "error: abcg needs Python 3.11 or later; name one with make PYTHON=python3.11")'
	@echo "Installing into .venv"
	@test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	@.venv/bin/python -m pip install --quiet --requirement envs/requirements.txt
	@.venv/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	@touch $@

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-logo
	.venv/bin/mypy
	.venv/bin/snakefmt --check Snakefile workflow/Snakefile workflow/rules

test: lint
	.venv/bin/pytest $(PARALLEL) -m "not slow"

# The tests that need downloaded data run here too, since CI gives `make test` none.
test-slow: $(INSTALLED)
	-@.venv/bin/python -m pip install --quiet --only-binary :all: --requirement envs/examples.txt
	.venv/bin/pytest $(PARALLEL) -m "slow or data"

test-cluster: $(INSTALLED)
	.venv/bin/pytest --override-ini addopts="-ra --import-mode=importlib" tests/cluster

# Each direct dependency at exactly its lower bound, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) envs/lowest.py > build/lowest/requirements.txt
	build/lowest/bin/python -m pip install --quiet --requirement build/lowest/requirements.txt
	build/lowest/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	PATH="$(CURDIR)/build/lowest/bin:$$PATH" build/lowest/bin/pytest $(PARALLEL) $(ONLY)

bench: $(INSTALLED)
	.venv/bin/python -m benchmarks $(ONLY)
