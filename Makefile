PYTHON ?= python3
CORES ?= all
CONFIG ?=
TARGET ?=

export PATH := $(CURDIR)/.venv/bin:$(PATH)
INSTALLED := .venv/.installed

SNAKEMAKE = .venv/bin/python -m abcg paper
OPTIONS = --cores $(CORES) $(if $(CONFIG),--configfile "$(CONFIG)")

.PHONY: paper unlock install lint test test-cluster bench

# A workflow that ends by itself removes its lock, so one that is still there is another's.
paper: $(INSTALLED)
	@$(SNAKEMAKE) $(TARGET) $(OPTIONS) || { status=$$?; \
	test -z "$$(ls .snakemake/locks 2>/dev/null)" || echo "Another build holds the lock. If it was killed, run: make unlock" >&2; exit $$status; }

unlock: $(INSTALLED)
	@$(SNAKEMAKE) --unlock $(OPTIONS)

install: $(INSTALLED)

$(INSTALLED): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "error: abcg needs Python 3.11 or later; name one with make PYTHON=python3.11")'
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --requirement envs/requirements.txt
	.venv/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	@touch $@

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-logo
	.venv/bin/mypy
	.venv/bin/snakefmt --check Snakefile workflow/rules

test: lint
	.venv/bin/pytest --numprocesses 2 --dist loadfile

test-cluster: $(INSTALLED)
	.venv/bin/pytest --override-ini addopts="-ra --import-mode=importlib" tests/cluster

bench: $(INSTALLED)
	.venv/bin/python -m benchmarks $(ONLY)
