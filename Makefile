PYTHON ?= $(shell python3.11 -c 'print("python3.11")' 2>/dev/null || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-slow lint docs spectra

demo: $(VENV)/has-flatrec  ## validate GMV, OH03 and SQE for Simons Observatory
	$(BIN)/flatrec validate sims/so.toml --sims 100 --out out/demo --overwrite

test: $(VENV)/has-test
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/has-test  ## the long statistical tests
	$(PYTEST) -m slow

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs  ## the manual as a site, which starts at out/site/docs/index.html
	OMP_NUM_THREADS=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build -q -W -c docs . out/site

spectra: $(VENV)/has-flatrec  ## remake the spectra that the package ships
	$(BIN)/flatrec spectra --lmax 8000 --tensor-template --out flatrec/sky/data/planck2018 --overwrite

$(VENV)/has-flatrec: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: $(VENV)/has-flatrec
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# Always in a fresh environment, which is thrown away. A minimum without a wheel would need a compiler, and so fails.
.PHONY: lowest
lowest:  ## a short test with every dependency at the lowest version that pyproject.toml allows
	set -e; env=$$(mktemp -d); trap 'rm -rf "$$env"' EXIT; \
	$(PYTHON) -m venv "$$env"; \
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
		| sed 's/>=/==/' > "$$env/lowest.txt"; \
	"$$env/bin/python" -m pip install --quiet --no-compile --only-binary :all: -r "$$env/lowest.txt" pytest hypothesis; \
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= PYTHONPATH="$(CURDIR)" \
		"$$env/bin/python" -m pytest -q tests/test_smoke.py
