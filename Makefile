# Each target makes the environment that it needs. Choose an interpreter with PYTHON=python3.13.
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
INTERPRETER := $(shell $(PYTHON) -c 'import sys; print(sys.executable)')
ENVS := .venv/$(VERSION)
UV := .venv/uv/bin/python .ci/uv.py

# The native kernel takes minutes to compile, so all environments share one build. A Python that
# builds with newer headers (see pyproject.toml) has its own.
KERNEL := .venv/kernel$(if $(filter 3.11 3.12 3.13 3.14,$(VERSION)),,-$(VERSION))

# Python must be free to keep bytecode, or each process that a test starts compiles JAX again.
unexport PYTHONDONTWRITEBYTECODE

# tests/suites.py lists the files that --only and --without name.
PYTEST := -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

NATIVE := $(wildcard jssm/kalman/native/*.h jssm/kalman/native/*/*.h jssm/kalman/native/*.cc)
STRICT := -std=c++17 -Wall -Wextra -Wno-psabi -Werror -Ijssm/kalman/native
# Runs the native kernel outside Python. These tests then hold that build of it to the scan.
REPLAY := tests/kalman/native/replay.cc
REPLAYED := -m pytest -q tests/kalman/native -k 'agree or batch_size or neighbours or schur'

# The extra that suits this machine's NVIDIA card and driver, if there are any.
CUDA := $(if $(filter gpu,$(MAKECMDGOALS)),$(shell $(PYTHON) -m benchmarks.gpu.nvidia))
COMMA := ,

.PHONY: demo environment quick test oldest lint docs figures package bench gpu launches budgets sanitize aarch64 clean
.PRECIOUS: $(ENVS)-%/ready

demo: $(ENVS)-demo/ready $(KERNEL)/ready
	$(<D)/bin/python examples/m3_demo.py

environment: $(ENVS)-test/ready $(KERNEL)/ready

quick: $(ENVS)-test/ready $(KERNEL)/ready
	$(<D)/bin/python $(PYTEST) --only=quick $(ARGS)

# The tests turn XLA's optimisation off to save time. The core runs apart, with it on, as users have it.
test: $(ENVS)-test/ready $(KERNEL)/ready
ifdef ARGS
	$(<D)/bin/python $(PYTEST) $(ARGS)
else
	XLA_FLAGS= $(<D)/bin/python $(PYTEST) --only=core
	$(<D)/bin/python $(PYTEST) --without=core $(addprefix --without=,$(WITHOUT))
endif

oldest: $(ENVS)-oldest/ready $(KERNEL)/ready
	$(<D)/bin/python $(PYTEST) $(or $(ARGS),--only=oldest)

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

# The code of these pages draws their figures.
figures: $(ENVS)-test/ready $(KERNEL)/ready
	for page in docs/plots.md docs/explanations.md docs/impact.md docs/switching.md docs/continuous.md docs/tutorials/*.md; do \
		sed -n '/^```python/,/^```$$/{/^```/!p;}' $$page | (cd $$(dirname $$page) && $(CURDIR)/$(<D)/bin/python -) || exit 1; \
	done; rm -f docs/tutorials/*.jssm

package: .venv/uv/ready
	$(UV) build --quiet --clear --python "$(INTERPRETER)" --out-dir dist
	PYTHON=$(PYTHON) .ci/package dist

bench: $(ENVS)-bench/ready $(KERNEL)/ready
	$(<D)/bin/python -m benchmarks $(ARGS)

gpu: $(ENVS)-compare$(addprefix +,$(CUDA))/ready $(KERNEL)/ready
	@$(<D)/bin/python -m benchmarks.gpu $(ARGS)

# These two need neither a GPU nor the native kernel.
launches: $(ENVS)-launches/ready
	$(<D)/bin/python -m benchmarks.launches $(ARGS)

budgets: $(ENVS)-launches/ready
	$(<D)/bin/python -m benchmarks.launches.refresh

sanitize: $(ENVS)-test/ready $(KERNEL)/ready
	mkdir -p build
	$(CXX) $(STRICT) -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all $(REPLAY) -o build/sanitized
	JSSM_REPLAY=build/sanitized $(<D)/bin/python $(REPLAYED)

# Needs Debian's g++-aarch64-linux-gnu and qemu-user.
aarch64: $(ENVS)-test/ready $(KERNEL)/ready
	mkdir -p build
	aarch64-linux-gnu-g++ $(STRICT) -O3 -static $(REPLAY) -o build/aarch64
	JSSM_REPLAY='qemu-aarch64 build/aarch64' $(<D)/bin/python $(REPLAYED)

clean:
	rm -rf .venv .pytest_cache build dist

.venv/uv/ready:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jssm needs Python 3.11 or newer: set PYTHON=...")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet 'uv>=0.9'
	touch $@

# The kernel comes out of a wheel, which is built from the sdist. Both stay, for .ci/run to try.
$(KERNEL)/ready: CMakeLists.txt $(NATIVE) | .venv/uv/ready
	rm -rf $(@D)
	mkdir -p $(@D)
	$(UV) build --python "$(INTERPRETER)" --out-dir $(@D)/dist >$(@D)/build.log 2>&1 || { cat $(@D)/build.log; exit 1; }
	$(PYTHON) -m zipfile --extract $(@D)/dist/*.whl $(@D)/site
	rm -r $(@D)/site/jssm $(@D)/site/jssm-*
	@test -d $(@D)/site/_jssm_native || echo "The native kernel did not compile: see $(@D)/build.log"
	touch $@

# An environment takes jssm from the checkout, and the kernel from its shared folder. uv links the
# other packages from one cache, so each further environment costs seconds. Its name lists its
# extras, joined by "+".
$(ENVS)-%/ready: pyproject.toml | .venv/uv/ready
	$(PYTHON) -m venv --without-pip $(@D)
	$(UV) pip install --quiet --python $(@D) --config-settings-package jssm:wheel.cmake=false \
		pip --editable '.[$(subst +,$(COMMA),$*)]' $(if $(filter oldest,$*),$$($(PYTHON) .ci/oldest.py))
	echo "$(CURDIR)/$(KERNEL)/site" >$(@D)/lib/python$(VERSION)/site-packages/jssm_kernel.pth
	touch $@
