PYTHON ?= python3
CORES ?= all
CONFIG ?=
TARGET ?=
VERBOSE ?=

export PATH := $(CURDIR)/.venv/bin:$(PATH)
# A module is compiled when it is first imported, and every later job needs that to be kept.
unexport PYTHONDONTWRITEBYTECODE

INSTALLED := .venv/.installed
TOOLS := .venv/.tools-installed
WHEELS := .venv/wheels
PIP := .venv/bin/python -m pip

OPTIONS = --cores $(CORES) $(if $(CONFIG),--configfile "$(CONFIG)")
PARALLEL = --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: paper verify reference unlock install lint test test-slow test-cluster test-lowest bench

# A workflow that ends by itself removes its lock, so one that is still there is another's.
paper verify: $(INSTALLED)
	@.venv/bin/python -m abcg paper $(TARGET) $(OPTIONS) $(if $(VERBOSE),--verbose) \
	$(if $(filter verify,$@),--verify) || { status=$$?; \
	test -z "$$(ls .snakemake/locks 2>/dev/null)" || echo "Another build holds the lock. If it was killed, run: make unlock" >&2; exit $$status; }

# Replaces results/reference. Its agreement, being with the reference before it, is not kept.
reference: $(INSTALLED)
	.venv/bin/python -m abcg paper --preset full --configfile config/reference.yaml --cores $(CORES)
	cp results/next_reference/tables/*.csv results/next_reference/tables/*.md results/reference/tables/
	cp results/next_reference/figures/*.png results/reference/figures/
	rm results/reference/tables/agreement.* results/reference/tables/posteriors.md

unlock: $(INSTALLED)
	@.venv/bin/python -m abcg paper --unlock $(OPTIONS)

install: $(TOOLS)

# Half of a plain install goes on compiling modules, most of which the paper never imports, and a
# quarter on reading the index one page at a time. So nothing is compiled, and a new environment has
# its wheels fetched side by side. The pip after that installs whatever is still missing.
$(INSTALLED): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "error: abcg needs Python 3.11 or later; name one with make PYTHON=python3.11")'
	@echo "Installing into .venv"
	@test -x .venv/bin/pip || { \
	$(PYTHON) -m venv .venv && \
	grep -v '^#' envs/requirements.txt | xargs -n 32 -P 4 $(PIP) download --quiet --no-deps --dest $(WHEELS) && \
	$(PIP) install --quiet --no-compile --no-deps $(WHEELS)/*; }
	@rm -rf $(WHEELS)
	@$(PIP) install --quiet --no-compile --requirement envs/requirements.txt
	@$(PIP) install --quiet --no-deps --no-build-isolation --editable .
	@touch $@

# Some libraries ship files that are not meant to compile, so compileall's status is ignored.
$(TOOLS): envs/development.txt $(INSTALLED)
	@echo "Installing the tools of development into .venv"
	@$(PIP) install --quiet --no-compile --constraint envs/requirements.txt --requirement envs/development.txt
	@.venv/bin/python -W ignore -m compileall -qq -j 0 -x 'site-packages/.*/tests/' .venv/lib || true
	@touch $@

lint: $(TOOLS)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-logo
	.venv/bin/mypy
	.venv/bin/snakefmt --check Snakefile workflow/Snakefile workflow/rules

test: lint
	.venv/bin/pytest $(PARALLEL) -m "not slow"

# The tests that need downloaded data run here too, since CI gives `make test` none.
test-slow: $(TOOLS)
	-@$(PIP) install --quiet --only-binary :all: --requirement envs/examples.txt
	.venv/bin/pytest $(PARALLEL) -m "slow or data"

test-cluster: $(TOOLS)
	.venv/bin/pytest --override-ini addopts="-ra --import-mode=importlib" tests/cluster

# Each direct dependency at exactly its lower bound, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) envs/lowest.py > build/lowest/requirements.txt
	build/lowest/bin/python -m pip install --quiet --requirement build/lowest/requirements.txt
	build/lowest/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	PATH="$(CURDIR)/build/lowest/bin:$$PATH" build/lowest/bin/pytest $(PARALLEL) $(ONLY)

bench: $(TOOLS)
	.venv/bin/python -m benchmarks $(ONLY)
