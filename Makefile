# Every target first makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Containers often set this. Each of the tests' many processes would then compile the package's Python again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install install-test demo test notebooks bench wheel-check

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

demo: install
	$(BIN)/lfda-stream demo demo

install-test: $(VENV)/.with-test

test: install-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -c "from lfda_stream.search.compiling import warm_up; warm_up()"
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

notebooks: demo $(VENV)/.with-notebooks
	$(BIN)/jupyter lab --ip 127.0.0.1 notebooks

# The peer is under the GPL. It is installed apart from the package, and only the benchmark loads it.
$(VENV)/peer: | install
	$(BIN)/pip install --quiet --no-deps --target $@ "lfd==2.0.*"

bench: $(VENV)/peer
	$(BIN)/python benchmarks/speed.py --peer $(VENV)/peer $(if $(FRAMES),"$(FRAMES)")

wheel-check:
	bash .ci/check-wheel $(PYTHON)
