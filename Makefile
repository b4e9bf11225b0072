PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

# Packages are compiled as they are first imported, which is quicker than compiling them all, if it is kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels test quick lint notebooks

demo: $(VENV)/.demo
	mkdir -p build
	$(RUN) -m lrbayes inspect lrbayes/datasets/airquality.csv
	$(RUN) -m lrbayes impute lrbayes/datasets/airquality.csv -m 20 --seed 1 -o build/airquality-imputed.csv
	$(RUN) -m lrbayes pool build/airquality-imputed.csv --formula "Ozone ~ Wind + Temp"
	$(RUN) models/multivariate_normal.py

# The test workers would each compile the same kernels, so one process does that first.
kernels: $(VENV)/.test
	$(RUN) -m inference.warm_up

test: kernels
	$(RUN) -m pytest -q -n 2 --dist worksteal $(TESTS)

# For daily work: nothing that compiles a graph for NUTS, and nothing marked long.
quick: kernels
	$(RUN) -m pytest -q -n 2 --dist worksteal -m "not nuts and not long" $(TESTS)

lint: $(VENV)/.test $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(VENV)/bin/lint-imports
	$(RUN) -m mypy

notebooks: $(VENV)/.notebooks
	$(RUN) notebooks/run.py --write

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) -m pip install -q --no-compile -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.notebooks: $(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) -m pip install -q --no-compile -e ".[$*]"
	touch $@
