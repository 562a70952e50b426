PYTHON ?= python3

.PHONY: demo test test-fast lint docs test-gpu test-oldest

demo: .venv/installed-cpu
	.venv/bin/evt-torch demo

# Without bytecode, each process that a test starts would compile the package again.
# The command line would take any GPU, and these tests expect the CPU's last digits.
PYTEST = CUDA_VISIBLE_DEVICES= OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= .venv/bin/pytest -n 2 --dist worksteal

test: .venv/installed-dev
	$(PYTEST)

test-fast: .venv/installed-dev
	$(PYTEST) -m "not slow"

lint: .venv/installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache --no-logo

# The pages keep their places in the repository, so the same links work there and on the site.
docs: .venv/installed-dev
	rm -rf build/pages
	mkdir -p build/pages/scripts
	cp -R README.md docs notebooks build/pages
	cp scripts/README.md build/pages/scripts
	PATH="$(CURDIR)/.venv/bin:$$PATH" mkdocs build  # mkdocstrings formats signatures with ruff

# In an environment of its own, because faiss-gpu and faiss-cpu overwrite each other's files.
test-gpu: .venv-gpu/installed
	.venv-gpu/bin/pytest -m gpu
	.venv-gpu/bin/pytest tests/search/test_faiss_gpu_calls.py

test-oldest: .venv-oldest/installed
	CUDA_VISIBLE_DEVICES= OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -n 2 --dist worksteal

.venv/installed-cpu: pyproject.toml | .venv/bin/pip
	.venv/bin/pip install --editable ".[cpu]"
	touch $@

.venv/installed-dev: pyproject.toml | .venv/bin/pip
	.venv/bin/pip install --editable ".[cpu,dev]"
	touch $@ .venv/installed-cpu

.venv-gpu/installed: pyproject.toml | .venv-gpu/bin/pip
	.venv-gpu/bin/pip install --editable ".[gpu,dev]"
	touch $@

# Each bound becomes a constraint, or the resolver would trade it for a newer indirect dependency.
.venv-oldest/installed: UV = .venv-oldest/bin/uv pip
.venv-oldest/installed: pyproject.toml | .venv-oldest/bin/pip
	.venv-oldest/bin/pip install uv
	grep -o '"[a-z][a-z-]*>=[0-9.]*"' pyproject.toml | sed 's/"//g; s/>=\(.*\)/==\1.*/' > .venv-oldest/bounds.txt
	$(UV) install -p .venv-oldest -c .venv-oldest/bounds.txt --resolution lowest-direct \
		--editable ".[bench,cpu,heic,hf,onnx,tables]"
	$(UV) freeze -p .venv-oldest --exclude-editable > .venv-oldest/oldest.txt
	$(UV) install -p .venv-oldest -c .venv-oldest/oldest.txt --editable ".[dev]"
	touch $@

.venv/bin/pip .venv-gpu/bin/pip .venv-oldest/bin/pip: %/bin/pip:
	$(PYTHON) -m venv $*
