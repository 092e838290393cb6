PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PIP_INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# For the tests. Without its dependencies, which would hold soxr at an old version.
AUDIOMENTATIONS := audiomentations numpy-minmax numpy-rms python-stretch

.PHONY: setup demo test quick checked lint cluster faults compat weights

setup: $(READY)

$(READY): pyproject.toml constraints.txt tsmnet/version.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP_INSTALL) --editable '.[dev]'
	$(PIP_INSTALL) --no-deps $(AUDIOMENTATIONS)
	touch $@

demo: $(READY)
	$(BIN)/tsmnet demo $(if $(RECIPE),--recipe $(RECIPE))

PYTEST := $(BIN)/python -m pytest
IN_PARALLEL := -q --numprocesses 2 --dist loadgroup --no-loadscope-reorder

test: $(READY)
	$(PYTEST) $(IN_PARALLEL)

LEFT_OUT ?= slow or full or ray or browser or install

quick: $(READY)
	$(PYTEST) $(IN_PARALLEL) -m 'not ($(LEFT_OUT))'

checked: checked-8 checked-16

checked-%: $(READY)
	TSMNET_CHECKED_LOOPS=$* $(PYTEST) -q -m hypothesis -p no:cacheprovider tests/tsmnet/dsp \
		tests/tsmnet/models/hybrid tests/tsmnet/api/test_live.py
	TSMNET_CHECKED_LOOPS=$* $(PYTEST) -q -p no:cacheprovider tests/tsmnet/models/test_reference_renders.py

faults: $(READY)
	$(PIP_INSTALL) huggingface_hub
	$(PIP_INSTALL) --no-deps audiobox-aesthetics  # for --rated; its torchaudio is not needed
	$(PYTEST) -m full

CHECKS ?= oldest newest windows

compat:
	$(PYTHON) -m infra.compat $(CHECKS)

cluster: $(READY)
	@$(BIN)/python -m infra.local_cluster

weights: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" infra/train-shipped-model.sh build/weights

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
