PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-newest test-windows test-arm lint lint-workflow docs benchmark experiments

demo: $(READY)
	$(BIN)/python docs/demo.py

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile

# In an environment of its own, with the newest JAX that PYTHON can install.
test-newest:
	"$(PYTHON)" -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable . hypothesis mpmath pytest pytest-xdist
	.venv-newest/bin/python -m pytest -n 2 --dist loadfile tests/backend tests/core tests/inference

test-windows:
	platforms/emulate.sh windows platforms/answers.py
	platforms/emulate.sh windows platforms/commands.py

# The commands depend on the operating system, not on the processor, and each takes minutes under QEMU.
test-arm:
	platforms/emulate.sh arm platforms/answers.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-workflow:
	test -x .venv-actionlint/bin/actionlint || \
	  micromamba create --yes --quiet --prefix ./.venv-actionlint --override-channels --channel conda-forge actionlint
	.venv-actionlint/bin/actionlint .github/workflows/*.yml

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

benchmark: $(READY)
	$(BIN)/python -m benchmarks.fit --device $(or $(DEVICE),cpu)

experiments: $(READY)
	$(BIN)/python -m experiments

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
