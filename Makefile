# Each target makes its own environment. Choose another interpreter with PYTHON=python3.13.
PYTHON ?= python3
ENVS := .venv/$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')

# The tests turn XLA's optimisation off to save time. These run apart, with it on, as users have it.
CORE := tests/kalman/test_filtering.py tests/kalman/test_smoothing.py tests/estimation/methods/test_mle.py \
	tests/models/test_reduced_form.py

# What leans on libraries other than JAX, and so runs again with their oldest versions.
OLDEST := tests/data tests/cli tests/batch/test_executors.py tests/batch/host tests/released \
	tests/forecasting/auto/test_businesses.py tests/test_docstrings.py tests/test_fitting.py tests/plot

NATIVE := $(wildcard jssm/kalman/native/*.h jssm/kalman/native/*.cc)
STRICT := -std=c++17 -Wall -Wextra -Wno-psabi -Werror -Ijssm/kalman/native
# Runs the native kernel outside Python. These tests then hold that build of it to the scan.
REPLAY := tests/kalman/native/replay.cc
REPLAYED := -m pytest -q tests/kalman/native -k 'agrees or batch_size or neighbours or schur'

.PHONY: environment demo test oldest lint docs figures package bench sanitize aarch64 clean
.PRECIOUS: $(ENVS)-%/ready

demo: $(ENVS)-demo/ready
	$(<D)/bin/python examples/m3_demo.py

environment: $(ENVS)-test/ready

test: $(ENVS)-test/ready
	$(<D)/bin/python -m pytest -q -n 2 --dist loadfile $(addprefix --ignore=,$(SKIP) $(if $(ARGS),,$(CORE))) $(ARGS)
	$(if $(ARGS),,XLA_FLAGS= $(<D)/bin/python -m pytest -q -n 2 --dist loadfile $(CORE))

oldest: $(ENVS)-oldest/ready
	$(<D)/bin/python -m pytest -q -n 2 --dist loadfile $(or $(ARGS),$(OLDEST))

lint: $(ENVS)-lint/ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/clang-format --dry-run --Werror $(NATIVE) $(REPLAY)
	$(CXX) $(STRICT) -fsyntax-only jssm/kalman/native/handler.cc \
		-isystem $$($(<D)/bin/python -c 'import jax; print(jax.ffi.include_dir())')
	$(<D)/bin/mypy
	$(<D)/bin/lint-imports

docs: $(ENVS)-docs/ready
	PATH="$(CURDIR)/$(<D)/bin:$$PATH" mkdocs build --strict

# The tutorials' code draws their figures.
figures: $(ENVS)-test/ready
	cd docs/tutorials && for page in *.md; do \
		sed -n '/^```python/,/^```$$/{/^```/!p;}' $$page | $(CURDIR)/$(<D)/bin/python - || exit 1; done; rm *.jssm

package:
	PYTHON=$(PYTHON) .ci/package

bench: $(ENVS)-bench/ready
	$(<D)/bin/python -m benchmarks $(ARGS)

sanitize: $(ENVS)-test/ready
	mkdir -p build
	$(CXX) $(STRICT) -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all $(REPLAY) -o build/sanitized
	JSSM_REPLAY=build/sanitized $(<D)/bin/python $(REPLAYED)

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
aarch64: $(ENVS)-test/ready
	mkdir -p build
	aarch64-linux-gnu-g++ $(STRICT) -O3 -static $(REPLAY) -o build/aarch64
	JSSM_REPLAY='qemu-aarch64 build/aarch64' $(<D)/bin/python $(REPLAYED)

clean:
	rm -rf .venv build dist

# The native kernel takes minutes to compile, and one build serves every Python. KERNEL may name the
# folder of such a build, which is then copied. Lint and the manual never run the kernel.
WITHOUT_KERNEL := $(if $(KERNEL),SKBUILD_WHEEL_CMAKE=false)
$(ENVS)-lint/ready $(ENVS)-docs/ready: WITHOUT_KERNEL := SKBUILD_WHEEL_CMAKE=false

$(ENVS)-%/ready: pyproject.toml CMakeLists.txt $(NATIVE)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jssm needs Python 3.11 or newer: set PYTHON=...")'
	$(PYTHON) -m venv $(@D)
	$(WITHOUT_KERNEL) $(@D)/bin/python -m pip install --quiet --editable '.[$*]' $(if $(filter oldest,$*),$$($(PYTHON) .ci/oldest.py))
	$(if $(KERNEL),cp -R $(KERNEL) $(@D)/lib/python3*/site-packages/)
	touch $@
