PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin

.PHONY: demo test pytest test-lowest lint docs bench bench-recovery bench-learning \
	bench-activations gpu-check fuzz release-check

demo: $(VENV)/.installed-qpth
	$(BIN)/dtam demo

# Side by side, as mypy uses only one core.
test: $(VENV)/.installed-dev
	$(MAKE) --jobs 2 lint pytest

pytest: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# Needs Python 3.11, as the oldest releases have no wheels for later ones.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest_versions.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --constraint .venv-lowest/pins.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-lowest/bin/pytest -q -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build. It starts afresh, as Sphinx warns only of the pages that it rereads.
docs: $(VENV)/.installed-docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs build/docs
	@echo "The manual is at build/docs/index.html"

# BIRD names the paper's Bird.mat, for workload S6. ARGS goes to benchmarks/solver/speed.py.
# With ARGS or another DEVICE only that script runs, as the others take neither.
bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.solver.speed --device $(DEVICE) $(if $(BIRD),--bird "$(BIRD)") $(ARGS)
ifeq ($(DEVICE)$(ARGS),cpu)
	$(BIN)/python -m benchmarks.solver.everyday
	$(BIN)/python -m benchmarks.recover.dictionaries
	$(BIN)/python -m benchmarks.solver.side_paths
	$(BIN)/python -m benchmarks.training.step
	$(BIN)/python -m benchmarks.solver.launches
	$(BIN)/python -m benchmarks.solver.graphs
	$(BIN)/python -m benchmarks.solver.startup
	$(BIN)/python -m benchmarks.solver.streaming
endif

# DATA names a folder that holds minerals/ and regression/, for the rows on real data.
bench-recovery: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.recover.recovery $(if $(BIRD),--bird "$(BIRD)") \
		$(if $(DATA),--data "$(DATA)") $(ARGS)
	$(BIN)/python -m benchmarks.recover.regression $(if $(DATA),"$(DATA)/regression")

bench-learning: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.training.matrix
	$(BIN)/python -m benchmarks.training.digits
	$(BIN)/python -m benchmarks.training.unrolled --device $(DEVICE)

# Only this benchmark needs transformers, so it is in no extra.
bench-activations: $(VENV)/.installed-bench
	$(BIN)/python -m pip install transformers
	$(BIN)/python -m benchmarks.solver.activations $(ARGS)

# Without a GPU it runs in a reduced form.
gpu-check: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.solver.gpu_check $(ARGS)

fuzz: $(VENV)/.installed-dev
	DTAM_CHECK_BOUNDS=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m tests.fuzz --jobs 2 $(ARGS)
	DTAM_FUZZ_CASES=10000 $(BIN)/pytest -q -n 2 tests/formats/test_table_fuzz.py
	$(BIN)/pytest -q --bulk

# The tests cover the export formats that are slow to compile.
release-check: $(VENV)/.installed-dev
	$(BIN)/pytest -q --bulk tests/training/test_export_formats.py tests/engine/test_static.py \
		tests/imaging/test_static_denoiser.py
	$(PYTHON) .ci/check_release.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The suffix is the extra to install. The extra `dev` includes `docs`.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.installed-docs)
