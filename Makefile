# Needs only Python 3.11 or later. For another Python: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The versions to install. `make refresh-pins` moves them forward.
PINS ?= constraints/newest.txt
# Flax may need an older JAX than the tests and the other benchmarks use.
EXAMPLES_VENV := $(VENV)-examples
# The CUDA plug-in stays out of the environment that the tests use.
GPU_VENV := $(VENV)-gpu
# So does libtpu, which asks a cloud metadata server about its hardware unless told not to.
TPU_VENV := $(VENV)-tpu

# pip compiles no bytecode below, so let Python keep that of the few modules it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow examples bench bench-quick gpu-check docs notebooks refresh-pins

demo: $(VENV)/.demo
	$(BIN)/python -m bench.demo

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/zensical build --strict
	$(BIN)/pytest -n 2 --dist worksteal -q -m "not slow" $(TESTS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -q -m slow $(TESTS)

examples:
	$(MAKE) VENV=$(EXAMPLES_VENV) PINS=/dev/null $(EXAMPLES_VENV)/.examples
	set -e; for example in examples/*.py; do \
		echo $$example; $(EXAMPLES_VENV)/bin/python $$example; \
	done

# With an NVIDIA card, JAX gets its CUDA libraries, and then runs there.
bench: $(VENV)/.bench
	if nvidia-smi -L 2>/dev/null; then $(BIN)/python -m pip install --quiet 'jax[cuda13]'; fi
	$(BIN)/python -m bench
	$(MAKE) VENV=$(EXAMPLES_VENV) PINS=/dev/null $(EXAMPLES_VENV)/.examples
	$(EXAMPLES_VENV)/bin/python -m bench.gallery
	$(EXAMPLES_VENV)/bin/python -m bench.training
	$(MAKE) gpu-check

bench-quick: $(VENV)/.bench
	$(BIN)/python -m bench.quick

gpu-check:
	$(MAKE) VENV=$(GPU_VENV) PINS=/dev/null $(GPU_VENV)/.gpu-check
	PATH="$$(echo $(abspath $(GPU_VENV))/lib/*/site-packages/nvidia/cu13/bin):$$PATH" \
		JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m bench.gpu
	$(MAKE) VENV=$(TPU_VENV) PINS=/dev/null $(TPU_VENV)/.tpu-check
	unshare -n $$([ "$$(id -u)" = 0 ] || echo -r) env JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 \
		TPU_ACCELERATOR_TYPE=v5litepod-4 TPU_WORKER_HOSTNAMES=localhost \
		$(TPU_VENV)/bin/python -m bench.tpu

docs: $(VENV)/.docs
	$(BIN)/zensical build --strict

# Python warns of a dependency's syntax when it first imports it, and a notebook would store that.
notebooks: $(VENV)/.dev
	PYTHONWARNINGS=ignore::SyntaxWarning $(BIN)/jupyter execute --inplace notebooks/*.ipynb

# Resolve the newest of everything, and keep the result only if the quick tests pass on it.
TRIAL := build/pins
RESOLVE := $(BIN)/uv pip compile --quiet --no-header --no-annotate --python-version 3.11 \
	--extra dev --extra pins pyproject.toml
refresh-pins: $(VENV)/.pins
	rm -rf $(TRIAL) && mkdir -p $(TRIAL)
	grep '^dependencies' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | tr '>' = > $(TRIAL)/lowest.in
	$(RESOLVE) --constraints $(TRIAL)/lowest.in --output-file $(TRIAL)/oldest.txt
	$(RESOLVE) --universal --output-file $(TRIAL)/newest.txt
	$(MAKE) test VENV=$(TRIAL)/venv PINS=$(TRIAL)/newest.txt
	cp $(TRIAL)/oldest.txt $(TRIAL)/newest.txt constraints

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that has been installed. The pins also hold for the build's own tools.
$(VENV)/.%: pyproject.toml $(PINS) | $(BIN)/python
	PIP_CONSTRAINT=$(PINS) PIP_BUILD_CONSTRAINT=$(PINS) \
		$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
