# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test test-long test-oldest docs tables benchmarks simulations

demo: .venv-examples/ready
	.venv-examples/bin/python examples/portfolio.py

test: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports
	.venv-dev/bin/pytest -q -n auto --dist worksteal -m "not long"

test-long: .venv-dev/ready
	.venv-dev/bin/pytest -q -n auto --dist worksteal -m long

# The same suite with every dependency at its lower bound.
test-oldest: .venv-oldest/ready
	.venv-oldest/bin/pytest -q -n auto --dist worksteal -m "not long"

.venv-oldest/ready: setup.cfg
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n 's/^ *\([a-z]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > .venv-oldest/bounds.txt
	echo "pyarrow<21" >> .venv-oldest/bounds.txt  # later ones fail to import beside NumPy 1
	.venv-oldest/bin/python -m pip install -q --no-compile -c .venv-oldest/bounds.txt -e ".[dev]"
	touch $@

docs: .venv-dev/ready
	.venv-dev/bin/python docs/write_reference.py
	.venv-dev/bin/sphinx-build -q -W -b html docs build/html

tables: .venv-examples/ready
	.venv-examples/bin/python examples/paper/tables.py

simulations: .venv-dev/ready
	.venv-dev/bin/python examples/portfolio.py docs/path.png
	.venv-dev/bin/python examples/backtest.py
	.venv-dev/bin/python examples/benchmarks/conservatism.py
	.venv-dev/bin/python examples/benchmarks/many_constraints.py
	.venv-dev/bin/python examples/benchmarks/dependence.py
	.venv-dev/bin/python examples/benchmarks/histories.py
	.venv-dev/bin/python examples/benchmarks/guarantee.py
	.venv-dev/bin/python tests/random_features.py 3000
	.venv-dev/bin/python tests/random_models.py 3500

benchmarks: .venv-benchmarks/ready
	.venv-benchmarks/bin/python examples/benchmarks/speed.py
	.venv-benchmarks/bin/python examples/benchmarks/real_models.py
	.venv-benchmarks/bin/python examples/benchmarks/everyday.py
	.venv-benchmarks/bin/python examples/benchmarks/two_stages.py

# Most installed modules are never imported, so Python compiles each on first use and keeps it.
unexport PYTHONDONTWRITEBYTECODE
.PRECIOUS: .venv-%/ready
.venv-%/ready: setup.cfg
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install -q --no-compile -e ".[$*]"
	touch $@
