# Each target makes its own virtual environment, and remakes it when the dependencies change.
PYTHON ?= python3

.PHONY: demo test quick lint docs bench clean
.PHONY: test-oldest test-newest test-ipopt test-wheel constraints

demo: .venv-demo/ready
	.venv-demo/bin/pyomo-resilience demo

test: .venv-test/published-flowsheets
	.venv-test/bin/pytest -n auto

quick: .venv-test/published-flowsheets
	.venv-test/bin/pytest $(QUICK)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

docs: .venv-docs/ready
	.venv-docs/bin/sphinx-build --fail-on-warning docs build/docs

bench: .venv-bench/published-flowsheets
	.venv-bench/bin/python -m benchmarks.run
	.venv-bench/bin/python -m benchmarks.growth
	.venv-bench/bin/python -m benchmarks.scenario_designs

clean:
	rm -rf .venv-* build dist *.egg-info

# The quick tests on the oldest and on the newest versions that setup.cfg allows.
test-oldest: .venv-oldest/published-flowsheets
	.venv-oldest/bin/pytest $(QUICK)

test-newest:
	rm -rf .venv-newest
	$(MAKE) .venv-newest/published-flowsheets
	.venv-newest/bin/pytest $(QUICK)

# The design tests with conda-forge's Ipopt in place of POUNCE. It needs micromamba.
test-ipopt: .venv-test/published-flowsheets .venv-ipopt/bin/ipopt
	PATH="$(CURDIR)/.venv-ipopt/bin:$$PATH" .venv-test/bin/pytest -n auto -m "not without_ipopt" tests/design

# As a user installs it: from a wheel, outside the checkout, with no constraints.
test-wheel:
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; rm -rf build; \
	$(PYTHON) -m venv "$$away/venv"; \
	"$$away/venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$$away" .; \
	cd "$$away"; venv/bin/pip install --quiet ./*.whl; venv/bin/pyomo-resilience demo

# Run this after a change to setup.cfg. UPGRADE=--upgrade also moves to the newest versions.
constraints:
	$(PYTHON) -m venv .venv-uv
	.venv-uv/bin/pip install --quiet uv
	$(COMPILE) --all-extras --universal $(UPGRADE) -o constraints/locked.txt
	$(COMPILE) --no-deps --resolution lowest-direct --upgrade -o constraints/oldest.txt

COMPILE = .venv-uv/bin/uv pip compile setup.cfg --quiet --python-version 3.11 --no-annotate \
	--custom-compile-command "make constraints"
QUICK = -n auto -m "not slow" tests

extras-test = [test]
extras-oldest = [test]
extras-newest = [test]
extras-docs = [docs]
extras-bench = [bench,test]

PINS = --constraint constraints/locked.txt
.venv-oldest/ready: PINS = --constraint constraints/oldest.txt
.venv-newest/ready: PINS =

.venv-%/ready: setup.cfg pyproject.toml constraints/locked.txt constraints/oldest.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet $(PINS) --editable ".$(extras-$*)"
	touch $@

.PRECIOUS: .venv-%/ready

.venv-%/published-flowsheets: .venv-%/ready tests/published-flowsheets.txt
	.venv-$*/bin/pip install --quiet --no-deps --requirement tests/published-flowsheets.txt
	touch $@

.venv-ipopt/bin/ipopt:
	micromamba create --quiet --yes --prefix "$(CURDIR)/.venv-ipopt" --channel conda-forge ipopt=3.14
