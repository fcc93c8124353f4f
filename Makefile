# Every target sets up what it needs in .venv, given only Python 3.11+.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Generated code refuses older runtimes, so this pin sets the floors in pyproject.toml.
GENERATOR := grpcio-tools==1.76.0
GENERATED := pilotglm_common/wire/generated
PROTOC := $(VENV)-protoc/bin/python -m grpc_tools.protoc -I$(GENERATED)=protos
BUILD_INPUTS := pyproject.toml hatch_build.py $(wildcard common/pilotglm_common/kernel/c/*)

.PHONY: demo docs test test-all test-spark-3 lint protos check-protos check-install check-image check-compose benchmark

demo: $(VENV)/installed
	@$(BIN)/pilotglm demo

# Bytecode is written even where Python is told not to, or each worker would compile its own.
PYTEST := $(BIN)/python -m compileall -q common worker master && $(BIN)/pytest -n 2 --dist loadfile

test: $(VENV)/group-test
	$(PYTEST) -m 'not (slow or spark or compose)' $(ARGS)

# Spark's tests need Java; without it they are skipped, and pytest says so.
test-all: $(VENV)/group-test $(if $(shell java -version 2>/dev/null && echo yes),$(VENV)/spark)
	$(PYTEST) $(ARGS)

# In an environment of its own.
test-spark-3:
	$(MAKE) test-all VENV=$(VENV)-spark-3 SPARK="'pyspark==3.5.*'" ARGS='-m spark $(ARGS)'

lint: $(VENV)/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Rewrites the generated reference, and builds the manual as a site. A broken link is an error.
docs: $(VENV)/group-docs
	$(BIN)/python docs/generate.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "Open build/docs/index.html"

check-install:
	PYTHON=$(PYTHON) .ci/check-install

# BUILD_IMAGE and RUN_IMAGE replace the Dockerfile's base images, and ENGINE picks the builder.
check-image:
	.ci/check-image '$(BUILD_IMAGE)' '$(RUN_IMAGE)'

# The compose cluster under Docker or Podman. It takes the same variables as check-image.
check-compose: $(VENV)/group-test
	$(BIN)/pytest -m compose tests/integration/test_compose.py $(ARGS)

# Rewrites the figures in docs/performance.md. It needs Linux, Java, and an idle machine.
benchmark: $(VENV)/group-benchmark $(VENV)/group-peers
	$(BIN)/python -m benchmarks.speed --write $(ARGS)

protos: $(VENV)-protoc/installed
	$(PROTOC) --python_out=common --pyi_out=common --grpc_python_out=common protos/pilotglm.proto

check-protos: $(VENV)-protoc/installed
	out=$$(mktemp -d) && trap 'rm -rf "$$out"' EXIT && \
	$(PROTOC) --python_out=$$out --pyi_out=$$out --grpc_python_out=$$out protos/pilotglm.proto && \
	diff -r -x __init__.py -x __pycache__ $$out/$(GENERATED) common/$(GENERATED)

$(VENV)/installed: $(BUILD_INPUTS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) 'pip>=25.1'
	$(PIP) --editable '.[demo,report]'
	@touch $@

$(VENV)/spark: $(VENV)/installed
	$(PIP) --editable '.[spark]' $(SPARK)
	@touch $@

$(VENV)/group-%: $(VENV)/installed
	$(PIP) --group $*
	@touch $@

$(VENV)-protoc/installed: Makefile
	$(PYTHON) -m venv $(VENV)-protoc
	$(VENV)-protoc/bin/python -m pip install --quiet --disable-pip-version-check $(GENERATOR)
	@touch $@
