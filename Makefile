# Each target does its own set-up, in .venv.
PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
# Many tests start a process, which would compile lrtorch again each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick test-lowest lint docs bench heads pins notebooks

demo: .venv/installed
	$(BIN)/lrtorch model=salient_objects output=lrtorch-demo/saliency overwrite=true
	$(BIN)/lrtorch model=small_targets output=lrtorch-demo/infrared overwrite=true
	$(BIN)/lrtorch model=regions output=lrtorch-demo/segmentation overwrite=true
	$(BIN)/lrtorch model=foreground output=lrtorch-demo/clip overwrite=true
	$(BIN)/lrtorch model=moving_targets output=lrtorch-demo/sequence overwrite=true

# One thread to a process is quickest, and is how torchrun and DataLoader workers run.
test: .venv/installed-dev
	$(MAKE) --jobs 2 lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4

QUICK := ops/test_ops ops/test_products penalties/test_penalties solvers/test_noisy_solver \
	decomposition/test_gradient decomposition/test_decompose test_embedding nn/test_heads \
	io/test_masks io/test_files io/test_truths imaging/test_objects app/test_datasets \
	infrared/test_small_targets test_rivals
quick: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(QUICK:%=tests/%.py)

# The tests again, on the lowest version of each library that pyproject.toml allows. Two peers of
# the benchmarks ask for newer NumPy and SciPy than lrtorch does, and are overridden. That also
# hides the NumPy that ml_dtypes needs, so it is held back too.
test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-lowest
	printf 'numpy==1.26.1\nscipy==1.11.1\nml_dtypes<0.6\n' > .venv-lowest/overrides.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct \
		--overrides .venv-lowest/overrides.txt --editable '.[dev]'
	$(BIN)/uv pip install --quiet --python .venv-lowest --no-deps pip pysodmetrics pyirstdmetrics
	OMP_NUM_THREADS=1 .venv-lowest/bin/python -m pytest --numprocesses auto --maxprocesses 4

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, as a site in site/. A broken link or docstring fails it.
docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed device=$(DEVICE)

# Trains the built-in heads again, from the public data under LRTORCH_DATA.
heads: .venv/installed-dev
	$(BIN)/python -m recipes.foreground
	$(BIN)/python -m recipes.small_targets
	$(BIN)/python -m recipes.photographs
	$(BIN)/python -m recipes.regions

# Rewrites the pinned configs and results that have moved. It needs LRTORCH_DATA.
pins: .venv/installed-dev
	PYTHONPATH=tests $(BIN)/python -m pinned.rewrite

# Runs the notebooks, and stores their outputs. With LRTORCH_DATA, the research one's table is real.
notebooks: .venv/installed-dev
	$(BIN)/python notebooks/store_outputs.py notebooks/*.ipynb

# The pip that comes with Python can be old, and slower to unpack torch.
$(BIN)/python:
	$(PYTHON) -m venv --upgrade-deps .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[video]'
	touch $@

# Few of the installed modules are ever imported, and compiling all would take a minute.
# The two reference metrics pin an old NumPy, and work with the new one.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	$(BIN)/python -m pip install --quiet --no-deps pysodmetrics pyirstdmetrics
	touch $@ .venv/installed
