# Every target sets up what it needs, in .venv. docs/contributing.md lists them.
PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)
# Packages are installed uncompiled, which is quicker, so Python must keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

PIP := .venv/bin/python -m pip --disable-pip-version-check install --quiet --no-compile
# Builds are not isolated, so that they are incremental.
EDITABLE := $(PIP) --no-build-isolation -C build-dir=build/python -e
OLDEST := $(subst .venv,build/oldest,$(PIP))
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -n auto --dist worksteal
# The tests need one module of this. Its own requirements pin Jupyter and Python to old versions.
PEER := shear-psf-leakage==0.2.1
BENCH := OPENBLAS_NUM_THREADS=1 .venv/bin/python bench/
CMAKE := .venv/bin/cmake
CPP := $(shell find cpp bench tests -name '*.[ch]pp')
# An editable install lists the modules, so a new one calls for a new install.
MODULES := $(shell find python -name '*.py' | sort | cksum | cut -d' ' -f1)
INSTALLED := .venv/installed-$(MODULES)

.PHONY: demo test test-slow test-oldest coverage lint format hooks docs plots bench bench-defaults bench-bias bench-scene bench-bands bench-nulls sanitize portability wheel clean

demo: $(INSTALLED)
	.venv/bin/pdfsym demo --plot demo.png --frame-plot demo-frame.png

test: .venv/extra-dev
	$(PYTEST)

test-slow: .venv/extra-dev
	$(PYTEST) -m slow

# dsigma's own results are off by several per cent on these versions, so it is no reference there.
test-oldest: .venv/tools
	$(PYTHON) -m venv --clear build/oldest
	scripts/oldest-versions >build/oldest/versions.txt
	$(OLDEST) -r build/oldest/versions.txt cmake ninja wheel cython
	$(OLDEST) -c build/oldest/versions.txt --no-build-isolation '.[dev]'
	$(OLDEST) --no-deps --ignore-requires-python $(PEER)
	$(subst .venv,build/oldest,$(PYTEST)) -k 'not dsigmas'

coverage: .venv/extra-dev
	$(PYTEST) --cov

lint: .venv/extra-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache
	@.venv/bin/clang-format --dry-run --Werror $(CPP)

format: .venv/extra-dev
	.venv/bin/ruff check --fix-only .
	.venv/bin/ruff format .
	@.venv/bin/clang-format -i $(CPP)
hooks: .venv/extra-dev
	.venv/bin/pre-commit install

docs: .venv/extra-docs
	.venv/bin/sphinx-build --quiet --fail-on-warning --keep-going --fresh-env docs build/docs
	@echo "The manual is in build/docs/index.html."

plots: .venv/extra-dev
	$(PYTEST) tests/test_docs.py -k tutorials --basetemp build/pages
	find build/pages -type f -name '*-*.png' -exec cp {} docs/images \;

bench: .venv/extra-bench
	scripts/system-package libfftw3-dev fftw-devel fftw
	scripts/system-package libbenchmark-dev google-benchmark-devel google-benchmark
	$(CMAKE) -B build/bench -G Ninja -DPDFSYM_BENCH=ON
	$(CMAKE) --build build/bench
	$(BENCH)speed.py
	$(BENCH)survey.py
	$(BENCH)scaling.py
	$(BENCH)pixels.py speed
	$(BENCH)sky.py speed accuracy memory
	$(BENCH)files.py
	$(BENCH)interrupts.py

bench-defaults bench-scene bench-bands: bench-%: .venv/extra-bench
	$(BENCH)$*.py

bench-bias: .venv/extra-bench
	$(BENCH)score.py
	$(BENCH)pixels.py from_frames correlated
	$(BENCH)sky.py bias
	$(BENCH)published.py

bench-nulls: .venv/extra-bench .venv/extra-dev
	$(BENCH)null_tests.py

sanitize: .venv/tools
	scripts/check-core sanitize

portability: .venv/tools
	scripts/check-core portability

wheel: .venv/tools
	$(PIP) build auditwheel patchelf
	rm -rf dist
	.venv/bin/python -m build --outdir dist
	.venv/bin/auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl

clean:
	rm -rf .venv build dist

.venv/tools: Makefile
	@$(PYTHON) -c 'import sys; sys.exit("Set PYTHON to Python 3.11 or later." if sys.version_info < (3, 11) else 0)'
	@command -v c++ >/dev/null || scripts/system-package g++ gcc-c++ gcc
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/system-package python3-venv python3 python
	@$(PYTHON) -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' \
		|| scripts/system-package python3-dev python3-devel python
	$(PYTHON) -m venv .venv
	$(PIP) --upgrade scikit-build-core pybind11 cmake ninja
	@touch $@

$(INSTALLED): .venv/tools pyproject.toml CMakeLists.txt cpp/CMakeLists.txt $(filter cpp/%,$(CPP))
	@echo "Building pdfsym for this processor. The first time takes a minute of CPU, or three on a slow one."
	$(EDITABLE) . -C cmake.define.PDFSYM_ALL_KERNELS=OFF
	@rm -f .venv/installed-*
	@touch $@

# A dependency that comes as source needs its build tools here: Cython is for dsigma.
.venv/extra-%: $(INSTALLED)
	$(PIP) --upgrade setuptools wheel cython
	$(EDITABLE) '.[$*]' -C cmake.define.PDFSYM_ALL_KERNELS=ON
	$(if $(filter dev,$*),scripts/system-package fitsverify cfitsio-utils fitsverify)
	$(if $(filter dev,$*),$(PIP) --no-deps --ignore-requires-python $(PEER))
	@touch $@
