# Each target makes its own virtual environment, and remakes it when the dependencies change.
PYTHON ?= python3

.PHONY: demo test lint clean

demo: .venv-demo/ready
	.venv-demo/bin/pyomo-resilience demo

test: .venv-test/ready
	.venv-test/bin/pytest -n auto

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

clean:
	rm -rf .venv-* build dist *.egg-info

extras-test = [test]

.venv-%/ready: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --editable ".$(extras-$*)"
	touch $@
