# Each target makes its own environment. Choose another interpreter with PYTHON=python3.13.
PYTHON ?= python3
ENVS := .venv/$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')

# The tests turn XLA's optimisation off to save time. These run again with it on, as users have it.
CORE := tests/kalman/test_filtering.py tests/kalman/test_smoothing.py tests/estimation/test_mle.py \
	tests/models/test_reduced.py
NATIVE := $(wildcard jssm/kalman/native/*.h jssm/kalman/native/*.cc)

.PHONY: demo test lint bench sanitize aarch64 clean
.PRECIOUS: $(ENVS)-%/ready

demo: $(ENVS)-demo/ready
	$(<D)/bin/python examples/m3_demo.py

test: $(ENVS)-test/ready
	$(<D)/bin/python -m pytest -q -n 2 --dist loadfile $(ARGS)
	$(if $(ARGS),,XLA_FLAGS= $(<D)/bin/python -m pytest -q -n 2 --dist loadfile $(CORE))

lint: $(ENVS)-lint/ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/clang-format --dry-run --Werror $(NATIVE)
	$(<D)/bin/mypy
	$(<D)/bin/lint-imports

bench: $(ENVS)-bench/ready
	$(<D)/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv

$(ENVS)-%/ready: pyproject.toml CMakeLists.txt $(NATIVE)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jssm needs Python 3.11 or newer: set PYTHON=...")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@
