PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The newest Python for which every dependency has wheels.
NEWEST := 3.14
UV_LOWEST := VIRTUAL_ENV=.venv-lowest .venv-lowest/bin/uv --quiet pip

# Packages are installed uncompiled, which is quicker as long as their first use is cached.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-all test-newest test-lowest lint clean

demo: $(VENV)/.demo
	$(BIN)/dbs demo --overwrite

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# Also the notebooks, the experiments, and the tests that kill workers and jobs.
test-all: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile

# Every test, with the newest GDAL, rioxarray and zarr. Its Python comes from conda-forge.
test-newest: .venv-python-$(NEWEST)/bin/python
	$(MAKE) test-all VENV=.venv-$(NEWEST) PYTHON=$<

.venv-python-%/bin/python:
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-python-$*" \
		--override-channels --channel conda-forge python=$* pip

# The oldest versions that pyproject.toml allows. TESTS="tests/cli -x" narrows the run.
test-lowest: .venv-lowest/.ready
	.venv-lowest/bin/pytest -q $(or $(TESTS),-n 2 --dist loadfile)

# The test tools claim no floors, so they come second, and may not move what is installed.
.venv-lowest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet uv
	$(UV_LOWEST) install --resolution lowest-direct --editable ".[all]"
	$(UV_LOWEST) freeze --exclude-editable > .venv-lowest/pins.txt
	$(UV_LOWEST) install --constraint .venv-lowest/pins.txt --editable ".[dev]"
	touch $@

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs the notebooks. ruff, from the PATH, lays out the signatures of the Python reference.
docs: $(VENV)/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# One stamp per extra, so that the demo does not wait for the test tools.
$(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv .venv-* dbs-demo dist site
