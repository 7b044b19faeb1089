# Every target sets up what it needs. To use an existing environment: make book VENV=$CONDA_PREFIX
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# One page, such as book/basis.md, for refresh, nbval, page and screenshots.
NB ?=
STEM = $(basename $(notdir $(NB)))

# The tests that need neither the book's tools nor a build.
PACKAGE_TESTS = --ignore tests/book --ignore tests/browser --ignore tests/optional --ignore tests/test_packaging.py

# A process for each core. Each starts on a run of whole files, so few fixtures are made twice.
PARALLEL = --numprocesses=auto --dist=worksteal

# A second environment, with the oldest versions that pyproject.toml allows.
MINIMUM = _build/minimum
OLDEST = import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(r.replace(">=", "==") for r in p["dependencies"] + p["optional-dependencies"]["plot"]))

# A third, for CellRank, whose many dependencies nothing else needs.
CELLRANK = _build/cellrank

# A fourth, with no pins, for the newest Python that you have.
NEWEST = _build/newest
NEWEST_PYTHON ?= $(PYTHON)

# A fifth, with the wheel and no more than the notebooks tell their reader to install.
READER = _build/reader

# The tested versions may have no wheels for a newer Python, which then gets the latest releases.
PINS = $(shell $(BIN)/python -c 'import sys; print("-c constraints.txt" * (sys.version_info < (3, 14)))')

.PHONY: book test check test-minimum test-minimum-quick test-newest test-cellrank lab refresh page screenshots lint pytest nbval test-browser test-downloads picture bench setup reader constraints clean

# Where processes share the cores, idle threads must not spin.
check pytest nbval test-minimum test-minimum-quick test-newest: export OPENBLAS_NUM_THREADS = 1
check pytest nbval test-minimum test-minimum-quick test-newest: export OMP_WAIT_POLICY = passive

# A failed build is forgotten, or the next one would skip the page and its warning.
book: $(VENV)/.book-installed
	$(BIN)/jupyter-book build . -W --keep-going || { rm -rf _build/.doctrees; exit 1; }

test: lint pytest nbval

check: lint
	$(BIN)/pytest -q $(PARALLEL) -m 'not slow' $(PACKAGE_TESTS) $(ARGS)

# The quick ones do not need scikit-fmm, which is slow to build.
test-minimum: $(MINIMUM)/.installed
	$(MINIMUM)/bin/python -m pip install --quiet scikit-fmm
	$(MINIMUM)/bin/pytest -q $(PARALLEL) $(PACKAGE_TESTS) $(ARGS)

test-minimum-quick: $(MINIMUM)/.installed
	$(MINIMUM)/bin/pytest -q -m minimum $(PACKAGE_TESTS) $(ARGS)

# It starts afresh, to meet today's releases. The example runs before any extra is installed.
test-newest:
	rm -rf build
	$(NEWEST_PYTHON) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet .
	$(NEWEST)/bin/python -m booktools.readme > $(NEWEST)/example.py
	$(NEWEST)/bin/python -I -W error $(NEWEST)/example.py
	$(NEWEST)/bin/python -m pip install --quiet --editable '.[pytest]'
	$(NEWEST)/bin/pytest -q -W error -m minimum $(PACKAGE_TESTS) $(ARGS)

test-cellrank: $(CELLRANK)/.installed
	$(CELLRANK)/bin/pytest -q -m cellrank tests/optional $(ARGS)

lab: $(VENV)/.book-installed
	$(BIN)/python -m booktools.lab $(ARGS)

refresh: setup
	$(BIN)/python -m booktools.notebooks $(NB)

page: $(VENV)/.book-installed
	@$(BIN)/python -m booktools.preview $(NB)

screenshots: setup $(if $(NB),page,book)
	@$(BIN)/python -m booktools.screenshots \
		$(if $(NB),_build/pages/$(STEM)/_build/html/book/$(STEM).html,_build/html/book/*.html)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: setup
	$(BIN)/pytest -q $(PARALLEL) $(ARGS)

nbval: reader
	$(BIN)/python -m booktools.reader $(if $(NB),book/$(STEM).md)

test-browser: setup book
	$(BIN)/pytest -m browser tests/browser $(ARGS)

test-downloads: reader book
	$(BIN)/pytest -m downloads tests/book $(ARGS)

picture: $(VENV)/.book-installed
	$(BIN)/python -m booktools.picture $(DATA)

bench: $(VENV)/.bench-installed
	$(BIN)/python -m benchmarks $(DATA) $(ARGS)

setup: $(VENV)/.test-installed

reader: setup $(READER)/.installed

constraints: setup
	echo '# Tested versions of the development environment. Written by `make constraints`.' > constraints.txt
	$(BIN)/python -m pip list --format=freeze --exclude-editable --exclude ot_action --exclude pip >> constraints.txt

clean:
	rm -rf _build
	find ot_action -name '*.nb[ci]' -delete

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed; name one with PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.book-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[book]'
	@touch $@

$(VENV)/.bench-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[bench]'
	@touch $@

$(VENV)/.test-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[test]'
	@touch $@ $(VENV)/.book-installed

$(MINIMUM)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(MINIMUM)
	$(MINIMUM)/bin/python -m pip install --quiet $$($(PYTHON) -c '$(OLDEST)') --editable '.[pytest]'
	@touch $@

$(READER)/.created: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m venv --clear $(READER)
	@touch $@

# As for a release, the wheel is built from the source archive.
$(READER)/.installed: $(READER)/.created $(shell find ot_action -name '*.py') | $(VENV)/.test-installed
	rm -rf $(READER)/dist
	$(BIN)/python -m build --quiet --no-isolation --outdir $(READER)/dist
	$(READER)/bin/python -m pip install --quiet --force-reinstall --no-deps $(READER)/dist/*.whl
	$(READER)/bin/python -m pip install --quiet $(PINS) "$$(ls $(READER)/dist/*.whl)[notebooks]" nbval pytest-xdist
	@touch $@

$(CELLRANK)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(CELLRANK)
	$(CELLRANK)/bin/python -m pip install --quiet cellrank pytest --editable .
	@touch $@
