# Each target sets up what it needs in .venv. Only Python 3.11+ and make are assumed.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
# Bytecode is written on first import, which is far less work than compiling every package.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-cluster faults lint docs pictures kafka bench prometheus-rule

demo: .venv/.with-streamprog
	$(BIN)/streamprog demo

test: .venv/.with-test
	$(BIN)/python -m tests.support.warm_up
	$(BIN)/pytest -n 2 --dist loadgroup -m 'not cluster and not slow' $(ARGS)

# With those of tests/slow.txt, which about double the time.
test-all: .venv/.with-test
	$(BIN)/python -m tests.support.warm_up
	$(BIN)/pytest -n 2 --dist loadgroup $(ARGS)

# The slow tests on real clusters, and then every test of Kafka again with the other client.
test-cluster: .venv/.with-test
	$(BIN)/python -m tests.support.warm_up
	$(BIN)/pytest -m cluster $(ARGS)
	STREAMPROG_KAFKA__LIBRARY=confluent-kafka $(BIN)/pytest -m 'not cluster' tests/consumers $(ARGS)

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

# Runs the worked examples, and takes their pictures into the manual.
pictures: .venv/.with-test
	REDRAW=1 $(BIN)/pytest tests/test_docs.py tests/test_examples.py -k 'axle or engines or live'

kafka: .venv/.with-test
	$(BIN)/python -m tests.support.broker

bench: .venv/.with-benchmark $(if $(filter large_fleet,$(NAME)),.tools/quix)
	$(BIN)/python -m benchmarks $(or $(NAME),speed)

# Quix Streams asks for an older confluent-kafka than we do.
.tools/quix:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet quixstreams==3.28.1 || { rm -r $@; exit 1; }

prometheus-rule:
	cd deploy && { sed '/^spec:/q' kubernetes/prometheus-rule.yaml; sed 's/^./  &/' prometheus/rules.yml; } >rule.part
	mv deploy/rule.part deploy/kubernetes/prometheus-rule.yaml

faults: .venv/.with-test
	$(BIN)/python -m benchmarks faults real_faults

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamprog needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.with-streamprog: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	touch $@ .venv/.with-streamprog
