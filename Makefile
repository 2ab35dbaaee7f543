PYTHON ?= python3
BIN := .venv/bin
RUNNABLE := .venv/.runnable
READY := .venv/.installed
PIP_ARGS ?=
BENCH_OUT ?= outputs/bench.json
DOCS_OUT ?= build/docs

.PHONY: install run test test-fast test-long lint docs bench bench-accuracy

install: $(READY)

# A run needs only side itself. The tests, the linters and the manual need much more.
$(RUNNABLE): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@$(BIN)/python scripts/torch_notice.py $(PIP_ARGS)
	$(BIN)/python -m pip install $(PIP_ARGS) -c constraints.txt -e .
	touch $@

$(READY): $(RUNNABLE)
	$(BIN)/python -m pip install $(PIP_ARGS) -c constraints.txt -e ".[dev]"
	touch $@

run: $(RUNNABLE)
	$(BIN)/python -m side.train $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not long" $(ARGS)

test-fast: $(READY)
	$(BIN)/python -m pytest -n 2 -m "not slow and not long" $(ARGS)

test-long: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile -m long $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python -m sphinx -q -E -W --keep-going -b html docs $(DOCS_OUT)

bench: $(READY)
	$(BIN)/python -m benchmarks.speed $(BENCH_OUT) $(ARGS)

bench-accuracy: $(READY)
	$(BIN)/python -m benchmarks.accuracy $(ARGS)
