PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint bench docs site

setup: .venv/installed

# torch goes first and pinned: anything else may fetch a CUDA build of several GB.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/python train.py --trainer.max_steps 300 --trainer.val_check_interval 100
	$(BIN)/python eval.py --ckpt --qam 16 --snr -7.5:2.5:5 --frames 1000
	@echo "TensorBoard is $(BIN)/tensorboard. Set its smoothing to 0."

test: setup
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup
	$(BIN)/python -m benchmarks.speed

# Redraws every figure and table in the docs and the model cards. Finished runs under runs/docs are reused.
docs: setup
	$(BIN)/python -m benchmarks.docs

# The manual and the API reference as a site. It runs the tutorials, and fails on any warning.
site: setup
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[docs]'
	PATH="$(CURDIR)/$(BIN):$$PATH" sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/docs/index.html"
