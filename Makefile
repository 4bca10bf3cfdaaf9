# Every target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Which tests to run, by their marks. Leave it empty for all.
MARKS ?= not slow

.PHONY: demo test test-slow test-lowest lint docs manual notebooks stored-notebooks install-check \
	benchmark first-run hard-cases national peers calibration robustness integrator-study \
	selection-study cluster-study nugget-study counts-study small-counts false-alarms \
	real-study skew-study panel-study terms-study atlas-study checks-study \
	chained-study reproduce

demo: $(VENV)/.installed
	$(BIN)/python benchmarks/demo.py

test: $(VENV)/.with-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile \
		--no-loadscope-reorder -m "$(MARKS)" $(ARGS)

test-slow:
	$(MAKE) test MARKS=slow

# All tests, with every dependency at the lowest version that pyproject.toml allows. Old
# libraries use what newer ones deprecate, so only those warnings are let through.
test-lowest:
	mkdir -p build
	$(PYTHON) tools/lowest_versions.py > build/lowest.txt
	$(MAKE) test MARKS= VENV=.venv-lowest PINS="--constraint build/lowest.txt" \
		ARGS="-W ignore::DeprecationWarning -W ignore::FutureWarning"

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-dev
	$(BIN)/sphinx-build -q -W -E --keep-going docs docs/_build/html

# Puts today's output and pictures in the README and the manual. ARGS names some pages.
manual: $(VENV)/.with-test
	$(BIN)/python tools/fill_manual.py $(ARGS)

notebooks: $(VENV)/.with-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter nbconvert --execute --to notebook \
		--ExecutePreprocessor.timeout=900 --output-dir build/notebooks notebooks/*.ipynb

stored-notebooks: $(VENV)/.with-dev
	PATH="$(abspath $(BIN)):$$PATH" python tools/store_notebooks.py

install-check: $(VENV)/.with-dev
	$(BIN)/python tools/check_install.py

benchmark: $(VENV)/.with-test
	$(BIN)/python benchmarks/speed.py $(ARGS)

# From an empty cache of compiled code. ARGS="--beside COMMIT" times that commit too.
first-run: $(VENV)/.with-test
	$(BIN)/python benchmarks/first_run.py $(ARGS)

# Every county by age, sex and year. ARGS=after_the_fit or ARGS=table runs one part.
national: $(VENV)/.with-test
	$(BIN)/python benchmarks/national.py $(ARGS)

# Beside mgcv, lme4 and spreg's panels. ARGS=mgcv, lme4 or spreg_panels runs one part.
peers: $(VENV)/.with-test
	$(BIN)/python benchmarks/peers.py $(ARGS)

# ARGS=--million adds the largest maps, and ARGS="--beside COMMIT" takes turns with that commit.
hard-cases: $(VENV)/.with-test
	$(BIN)/python benchmarks/hard.py $(ARGS)

calibration: $(VENV)/.with-test
	$(BIN)/python benchmarks/calibration.py $(ARGS)

# The default beside a far tighter run of itself.
robustness: $(VENV)/.with-test
	$(BIN)/python benchmarks/robustness.py $(ARGS)

# The integrator alone, on densities whose answers are known.
integrator-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/integrator.py $(ARGS)

# The plain MNAR call on small maps, and how often each warning fires.
selection-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/selection.py $(ARGS)

# MNAR where gaps cluster. ARGS=calibration, alarms or speed runs one part.
cluster-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/clusters.py $(ARGS)

nugget-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/nugget.py $(ARGS)

# Counts and survey estimates. ARGS=calibration or ARGS=speed runs one part.
counts-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/counts.py $(ARGS)

# Small models of counts: `imputed` beside its own draws.
small-counts: $(VENV)/.with-test
	$(BIN)/python benchmarks/small_counts.py $(ARGS)

false-alarms: $(VENV)/.with-test
	$(BIN)/python benchmarks/false_alarms.py $(ARGS)

# MNAR on real responses. ARGS=masks or ARGS=covariates runs one part.
real-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/real.py $(ARGS)

# Transforms. ARGS=calibration or ARGS=speed runs one part.
skew-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/skew.py $(ARGS)

# Panels. ARGS=calibration or ARGS=speed runs one part.
panel-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/panels.py $(ARGS)

# Strata and random terms. ARGS=calibration or ARGS=speed runs one part.
terms-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/terms.py $(ARGS)

# Rates and leave-one-out. ARGS=calibration or ARGS=speed runs one part.
atlas-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/atlas.py $(ARGS)

# The residual checks, and folds="gaps".
checks-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/checks.py $(ARGS)

# impute_frame and pool, beside other ways with gaps in covariates.
chained-study: $(VENV)/.with-test
	$(BIN)/python benchmarks/chained.py $(ARGS)

reproduce: $(VENV)/.with-test
	$(BIN)/python benchmarks/reproduce.py $(ARGS)

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PINS) --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".[$*]"
	touch $@
