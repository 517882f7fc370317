PYTHON ?= python3
BIN := .venv/bin
UV := .uv/bin/uv
PARTS := api/__init__.py core ingest service storage
export UV_PYTHON_DOWNLOADS := never
export UV_COMPILE_BYTECODE ?= 1
# Containers often set this. Every process that a test starts would then compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-kafka test warm-up lint types install install-benchmarks record-release build/typing

demo: install
	$(BIN)/tickspill demo $(ARGS)

demo-kafka: install
	$(BIN)/python -m examples.kafka_demo $(ARGS)

# More workers than cores, since the tests of daemons mostly wait.
test: install
	$(BIN)/pytest -n 6 --dist loadfile --no-loadscope-reorder $(ARGS)

# Without this, each of the workers and daemons would compile the same code at the same time.
warm-up: install
	$(BIN)/pytest --collect-only -q | tail -n 1
	$(BIN)/python -m tests.support.warm_up

lint: install build/typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=build/typing $(BIN)/lint-imports --no-cache

types: install build/typing
	MYPYPATH=build/typing $(BIN)/mypy -p tickspill

# The checkers have to see the folders under the name that they are installed with.
build/typing:
	@mkdir -p build/typing/tickspill
	@for part in $(PARTS); do ln -sfn ../../../$$part build/typing/tickspill/$$(basename $$part); done

record-release: install
	$(BIN)/python -m tests.releases.record $(NAME)

install: .venv/.installed .venv/.kernels

install-benchmarks: install
	$(UV) sync --frozen --inexact --group benchmarks

$(UV):
	$(PYTHON) -m venv .uv
	.uv/bin/pip install --quiet "uv>=0.13,<0.14"

.venv/.installed: pyproject.toml uv.lock | $(UV)
	$(UV) sync --frozen --inexact --python .uv/bin/python
	touch $@

# numba's cache does not notice a change to a kernel that is called from another file.
.venv/.kernels: $(shell find core ingest/decoders -name '*.py') | .venv/.installed
	find core ingest/decoders -name '*.nb[ic]' -delete
	touch $@
