PYTHON ?= python3
CORES ?= all
CONFIG ?=
TARGET ?=

export PATH := $(CURDIR)/.venv/bin:$(PATH)
INSTALLED := .venv/.installed

.PHONY: paper install lint test test-cluster bench

paper: $(INSTALLED)
	@.venv/bin/snakemake $(TARGET) --cores $(CORES) $(if $(CONFIG),--configfile "$(CONFIG)")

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
	.venv/bin/mypy
	.venv/bin/snakefmt --check Snakefile workflow/rules

test: lint
	.venv/bin/pytest --numprocesses 2 --dist loadfile

test-cluster: $(INSTALLED)
	.venv/bin/pytest --override-ini addopts="-ra --import-mode=importlib" tests/cluster

bench: $(INSTALLED)
	.venv/bin/python -m benchmarks $(ONLY)
