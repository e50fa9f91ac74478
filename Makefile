PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --durations=10
# For tests that share nothing. A file stays with one worker, which builds its fixtures once.
IN_PARALLEL := --numprocesses=2 --dist=loadfile
# Loading BPF and making network namespaces take root.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env env "PATH=$$PATH")
NATIVE_SOURCES := hatch_build.py $(shell find core node-agent -name '*.[ch]')

.PHONY: help setup lock tools lint format unit checker apiserver dataplane lab comparison guest integration e2e quick test long matrix matrix-guests pod-networks upstream soak demo manifests cluster cluster-down

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "%-15s%s\n", $$1, $$2}' Makefile

setup: .venv/compiled ## Build .venv, with .venv/bin/maglev

.venv/installed: pyproject.toml requirements/dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --require-hashes --requirement requirements/dev.txt
	$(BIN)/pip install --quiet --no-build-isolation --no-deps --editable .
	touch $@

.venv/compiled: .venv/installed $(NATIVE_SOURCES)
	$(BIN)/python hatch_build.py
	touch $@

# One resolution, for every platform and Python that we support. The image's two lists are parts of it.
LOCK := $(BIN)/uv pip compile --quiet --universal --python-version=3.11 --generate-hashes --custom-compile-command='make lock'
lock: ## Bring requirements/ in line with pyproject.toml; UPGRADE=1 also takes the newest versions
	$(LOCK) $(if $(UPGRADE),--upgrade) pyproject.toml --extra=dev --output-file=requirements/dev.txt
	$(LOCK) --no-annotate --constraint=requirements/dev.txt pyproject.toml --output-file=requirements/runtime.txt
	printf '%s\n' hatchling ziglang | $(LOCK) --no-annotate --constraint=requirements/dev.txt - --output-file=requirements/build.txt

tools: setup ## Install the programs that the tests need
	$(BIN)/python -m devtools

lint: setup ## Check style, types and layers
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: setup ## Fix what ruff can
	$(BIN)/ruff format
	$(BIN)/ruff check --fix

unit: setup ## Run the tests that need no root
	$(PYTEST) tests/unit

checker: setup ## Explore the hand-off protocol within a small bound
	$(PYTEST) tests/checker

apiserver: tools ## Test the operator, the chart and the package
	$(AS_ROOT) $(PYTEST) tests --ignore=tests/unit --ignore=tests/checker --ignore=tests/dataplane --ignore=tests/lab --ignore=tests/comparison --ignore=tests/guests

dataplane: tools ## Test the loaded programs, packet by packet
	$(AS_ROOT) $(PYTEST) tests/dataplane bench

lab: tools ## Test in the namespace lab
	$(AS_ROOT) $(PYTEST) $(IN_PARALLEL) tests/lab

comparison: tools ## Serve generated networks, Services and traffic under kube-proxy, and then under us
	$(AS_ROOT) $(PYTEST) tests/comparison

guest: tools ## Test in a guest with the oldest kernel that we support
	$(AS_ROOT) $(PYTEST) tests/guests/test_express_path.py

integration: apiserver dataplane comparison guest ## Those five
	$(MAKE) lab

e2e: setup ## Test on kind; KEEP=1 leaves the cluster running
	$(PYTEST) e2e

quick: export PYTEST_ADDOPTS += -m "not long"
quick: lint unit tools ## What to run before a commit: lint, unit and dataplane, in under five minutes
	$(AS_ROOT) $(PYTEST) $(IN_PARALLEL) tests/dataplane bench

# The tests on kind mostly wait, so the lighter ones run beside them. The lab needs both cores.
test: export PYTEST_ADDOPTS += -m "not long"
test: lint tools ## All of the above, but for the tests that are marked long
	$(MAKE) --jobs=2 --output-sync=target e2e unit checker apiserver dataplane comparison guest
	$(MAKE) lab

long: ## Those that are
	PYTEST_ADDOPTS="-m long" $(MAKE) e2e apiserver dataplane lab comparison

matrix: long matrix-guests ## Test every driver, link, kernel and mode of kube-proxy; needs no cluster to be running
	MAGLEV_TEST_PROXY_MODE=nftables $(PYTEST) e2e

matrix-guests: tools ## The part of that which runs in QEMU guests
	$(AS_ROOT) $(PYTEST) tests/guests

NETWORKS ?= flannel canal calico calico-ebpf cilium cilium-no-kube-proxy cilium-native
pod-networks: setup ## Test each of NETWORKS on a kind cluster of its own; needs no cluster to be running
	for network in $(NETWORKS); do \
		MAGLEV_TEST_POD_NETWORK=$$network $(PYTEST) e2e/test_pod_network.py || exit; \
	done

upstream: setup ## Run Kubernetes' own LoadBalancers tests on kind, with the e2e.test at MAGLEV_TEST_E2E
	$(PYTEST) e2e/upstream_load_balancers.py

MINUTES ?= 30
SEEDS ?= 1 2 3 4 5 6 7 8 9 10
soak: tools ## Explore a larger bound, then overlap faults at random for MINUTES in all, with each of SEEDS in turn
	$(PYTEST) -s tests/checker/soak_bounds.py
	$(AS_ROOT) env MAGLEV_STORY_SEEDS=20 $(PYTEST) tests/dataplane/test_stories.py
	$(AS_ROOT) env MAGLEV_CHAOS_MINUTES=$(MINUTES) MAGLEV_CHAOS_SEEDS="$(SEEDS)" $(PYTEST) -s tests/lab/test_chaos.py
	$(AS_ROOT) $(PYTEST) -s tests/lab/soak_weights.py tests/lab/soak_steering.py
	$(AS_ROOT) env MAGLEV_QUIC_CONNECTIONS=200 $(PYTEST) -s tests/lab/test_quic.py

demo: setup ## Balance real requests on kind; KEEP=1 leaves the cluster running
	$(BIN)/python -m e2e demo

IMAGE ?= localhost/maglev
manifests: setup ## Write the chart and the plain manifests for IMAGE into dist/
	$(BIN)/python -m devtools.artefacts $(IMAGE) dist

cluster: setup ## Install this checkout on a kind cluster that stays
	$(BIN)/python -m e2e up

cluster-down: setup ## Delete that cluster
	$(BIN)/python -m e2e down
