PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WITH_DATA := $(if $(DATA),--data "$(DATA)")

.PHONY: demo test lint experiments ablation bench clean

demo: $(VENV)/.demo
	$(BIN)/df2m demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DATA is a folder of .npz panels. QUICK=1 runs every row on a reduced problem.
experiments: $(VENV)/.experiments
	$(BIN)/python -m experiments.reproduce $(WITH_DATA) $(if $(filter-out 0,$(QUICK)),--quick)

ablation: $(VENV)/.experiments
	$(BIN)/python -m experiments.ablation $(WITH_DATA)
	$(BIN)/python -m experiments.abilities $(WITH_DATA)

bench: $(VENV)/.experiments
	$(BIN)/python -m benchmarks.run $(WITH_DATA)

clean:
	rm -rf $(VENV) results

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
