# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test test-oldest docs tables benchmarks simulations

demo: .venv-examples/ready
	.venv-examples/bin/python examples/portfolio.py

test: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports
	.venv-dev/bin/pytest -q -n auto

# The same suite on the oldest Pyomo that setup.cfg allows.
test-oldest: .venv-dev/ready
	.venv-dev/bin/pip install -q --upgrade --no-deps --target build/oldest \
		"pyomo==$$(sed -n 's/^ *pyomo>=\([0-9.]*\).*/\1/p' setup.cfg)"
	PYTHONPATH="$(CURDIR)/build/oldest" .venv-dev/bin/pytest -q -n auto

docs: .venv-dev/ready
	.venv-dev/bin/sphinx-build -q -W -b html docs build/html

tables: .venv-examples/ready
	.venv-examples/bin/python examples/paper/tables.py

simulations: .venv-examples/ready
	.venv-examples/bin/python examples/benchmarks/conservatism.py
	.venv-examples/bin/python examples/benchmarks/guarantee.py

benchmarks: .venv-benchmarks/ready
	.venv-benchmarks/bin/python examples/benchmarks/speed.py

.PRECIOUS: .venv-%/ready
.venv-%/ready: setup.cfg
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install -q -e ".[$*]"
	touch $@
