PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# For the tests. Without its dependencies, which would hold soxr at an old version.
AUDIOMENTATIONS := audiomentations numpy-minmax numpy-rms python-stretch

.PHONY: setup demo test quick checked lint cluster faults compat weights

setup: $(READY)

$(READY): pyproject.toml constraints.txt tsmnet/version.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --no-deps $(AUDIOMENTATIONS)
	touch $@

demo: $(READY)
	$(BIN)/tsmnet demo $(if $(RECIPE),--recipe $(RECIPE))

PYTEST := $(BIN)/python -m pytest
IN_PARALLEL := -q --numprocesses 2 --dist loadgroup --no-loadscope-reorder
FAULTS := tests/infra/cluster tests/pipelines/storage tests/pipelines/train/test_job.py \
	tests/pipelines/runtime/test_starting.py tests/release/test_light_install.py tests/release/docs \
	tests/tsmnet/dsp/test_ahead.py tests/pipelines/prepare/test_any_order.py tests/pipelines/catalog/test_any_order.py \
	tests/pipelines/train/test_changing_corpus.py tests/pipelines/train/test_loop.py::test_healthy_runs_raise_no_alarm \
	tests/pipelines/train/test_finetuning.py \
	tests/pipelines/doctor/test_doctor.py::test_a_healthy_setup_passes_and_nothing_is_left

test: $(READY)
	$(PYTEST) $(IN_PARALLEL)

quick: $(READY)
	$(PYTEST) $(IN_PARALLEL) -m 'not (full or ray or browser or install)'

checked: $(READY)
	TSMNET_CHECKED_LOOPS=1 $(PYTEST) -q -m hypothesis tests/tsmnet/dsp tests/tsmnet/models/hybrid \
		tests/tsmnet/api/test_live.py

faults: $(READY)
	$(PYTEST) -m 'full or not full' $(FAULTS)

CHECKS ?= oldest newest windows

compat: $(READY)
	$(BIN)/python -m infra.compat $(CHECKS)

cluster: $(READY)
	@$(BIN)/python -m infra.local_cluster

weights: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" infra/train-shipped-model.sh build/weights

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
