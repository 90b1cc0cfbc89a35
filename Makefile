# Every target sets up .venv first. `make PYTHON=/path/to/python ...` chooses the interpreter.

BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test quick lint format setup clean

demo: $(READY) ## water's ground state, into results/water
	$(BIN)/fem-ks scf H2O --pseudo gth -o results/water

test: $(READY) ## all tests; those that use MPI on two ranks, and unless slow on one too
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not (mpi and slow)"
	$(BIN)/mpirun -n 2 $(BIN)/python -m pytest -m mpi

quick: $(READY) ## the tests that are not marked slow
	$(BIN)/python -m pytest -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

setup: $(READY)

clean: ## leaves .venv and results/
	rm -rf build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(READY): pyproject.toml scripts/setup.sh scripts/system-packages.sh
	bash scripts/setup.sh
	touch $@
