PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test lint cluster faults weights

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/tsmnet demo $(if $(RECIPE),--recipe $(RECIPE))

test: $(READY)
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadgroup --no-loadscope-reorder

faults: $(READY)
	$(BIN)/python -m pytest -m 'full or not full' tests/cluster tests/train/test_job.py

cluster: $(READY)
	@$(BIN)/python -m infra.local_cluster

weights: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" infra/train-shipped-model.sh build/weights

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
