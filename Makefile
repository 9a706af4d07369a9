# Every target installs what it lacks, and links the RocksDB that this machine compiled once.
CARGO := scripts/cargo
NODE_PACKAGES := actors/web/node_modules/.package-lock.json
NODE_BIN := actors/web/node_modules/.bin
PYTHON_EXAMPLE := bin/examples/python

.PHONY: run build test test-browser lint lint-python lint-web
.PHONY: test-monitoring

## Runs four validators under load for ten seconds, and reports. It builds target/quick/hammerhead.
run:
	$(CARGO) run --profile quick --locked -- testnet --duration 10s --load 2000

## Builds target/release/hammerhead.
build:
	$(CARGO) build --release --locked

## Simulates the paper's experiments. The quick variant has ten validators and one seed.
.PHONY: paper paper-quick policies
paper:
	$(CARGO) run --release --locked -- paper --dir target/paper

paper-quick:
	$(CARGO) run --release --locked -- paper --dir target/paper-quick --validators 10 --seeds 1

## Rewrites the simulated figures and pictures in the docs. Choose with FIGURES='headline policies'.
.PHONY: figures test-figures
figures: build
	target/release/hammerhead figures --dir target/paper $(FIGURES)

## The same for docs/policies.md alone.
policies: FIGURES = policies parameters harm
policies: figures

## Fails if the README's headline or the table of policies is over 10% from what the program gives.
test-figures:
	$(CARGO) build --workspace --bins --tests --locked
	target/debug/hammerhead figures --check --dir target/test-figures

.PHONY: bench bench-operations
## Sweeps the load and searches for the sustained rate. Add flags with BENCH='--validators 10'.
bench:
	$(CARGO) run --release --locked -- bench --warmup 2s --sweep 1000,10000,50000 $(BENCH)

## Times certificates, the commit rule, the codec and hashing.
bench-operations:
	$(CARGO) bench --workspace --locked --bench operations

test:
	$(CARGO) test --workspace --locked

## Holds the store's system calls against the order that a power loss needs.
.PHONY: test-syncs
test-syncs:
	scripts/install strace
	$(CARGO) test --workspace --locked --test stores -- --ignored

## Reaches a node through Debian's nginx, with TLS.
.PHONY: test-proxy
test-proxy:
	tools=$$(scripts/unpack nginx) && PATH="$$tools:$$PATH" $(CARGO) test --workspace --locked --test cli -- --ignored behind_nginx

## Runs the ledger that is written in Python on four validators, through ABCI.
.PHONY: test-python
test-python:
	tools=$$(scripts/virtual-environment python $(PYTHON_EXAMPLE)/requirements.txt) && \
		PATH="$$tools:$$PATH" $(CARGO) test --workspace --locked --test cli -- --ignored abci::python

## Upgrades a loaded network from the first release to this build, and then to protocol 2. It needs
## an idle machine. HAMMERHEAD_FIRST_RELEASE can name a build of that release, to spare making one.
.PHONY: test-upgrade
test-upgrade:
	$(CARGO) test --workspace --locked --test cli --no-run
	old=$${HAMMERHEAD_FIRST_RELEASE:-$$(scripts/build-first-release)} && \
		HAMMERHEAD_FIRST_RELEASE=$$old $(CARGO) test --workspace --locked --test cli -- upgrade:: --nocapture

## Runs the slow tests one after another, and prints their figures. It needs an idle machine.
.PHONY: soak
soak:
	$(CARGO) test --release --workspace --locked --no-fail-fast --test cli --test sim -- \
		--ignored --skip behind_nginx --skip abci::python --nocapture --test-threads 1

## Opens the pages in headless Chromium, and holds a node against its OpenAPI description.
## With `--tests` the build is the one that `make test` made.
test-browser: $(NODE_PACKAGES)
	command -v chromium >/dev/null || scripts/install chromium
	$(CARGO) build --workspace --bins --tests --locked
	node --test actors/web/tests/*.test.js

## Has Prometheus scrape a committee, and tries the dashboard and the alert rules on it.
test-monitoring: $(NODE_PACKAGES)
	$(CARGO) build --workspace --bins --tests --locked
	tools=$$(scripts/unpack prometheus promtool) && PATH="$$tools:$$PATH" node --test actors/web/tests/monitoring.js

## Fuzzes each target in turn. Safe Rust has little need of a sanitizer, which would take nightly.
FUZZ_SECONDS := 60
.PHONY: fuzz
fuzz:
	command -v cargo-fuzz >/dev/null || cargo install --locked cargo-fuzz
	cp Cargo.lock actors/fuzz/
	cd actors && for target in $$(cargo fuzz list); do \
		cargo fuzz run --sanitizer none $$target -- -max_total_time=$(FUZZ_SECONDS) || exit; \
	done

## Runs the orchestrator against sshd in network namespaces, and against moto. Needs root or sudo.
.PHONY: test-orchestrator
test-orchestrator:
	scripts/test-orchestrator

## Runs validators behind sentries, in network namespaces with firewalls. Needs root or sudo.
.PHONY: test-sentries
test-sentries:
	scripts/install iproute2 nftables
	$(CARGO) build --workspace --bins --tests --locked
	scripts/isolate scripts/test-sentries target/debug/hammerhead

## Runs a testnet on an emulated processor that is far older than this one.
.PHONY: test-old-processor
test-old-processor:
	$(CARGO) build --workspace --bins --tests --locked
	scripts/test-old-processor target/debug/hammerhead

## Installs the last commit from a git URL and from packages, and runs the README's application.
.PHONY: test-install
test-install:
	scripts/test-install

## Checks that a program written against the release still compiles, and what its features bring.
.PHONY: test-semver
test-semver:
	scripts/test-features
	scripts/test-semver

lint: lint-python lint-web
	scripts/install shellcheck
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --workspace --no-deps --locked
	shellcheck .ci/run bin/orchestrator/assets/*.sh $$(find scripts -type f ! -name '*.cc')

lint-python:
	tools=$$(scripts/virtual-environment python-lint $(PYTHON_EXAMPLE)/requirements*.txt) && cd $(PYTHON_EXAMPLE) && \
		"$$tools/ruff" format --no-cache --check && "$$tools/ruff" check --no-cache && "$$tools/mypy" --cache-dir /dev/null .

lint-web: $(NODE_PACKAGES)
	$(NODE_BIN)/prettier --config actors/web/prettier.json --check 'actors/assets/**/*.{js,css}' 'actors/web/**/*.js'
	$(NODE_BIN)/tsc --project actors/web
	$(NODE_BIN)/eslint --config actors/web/eslint.config.js --max-warnings 0 actors/assets actors/web

$(NODE_PACKAGES): actors/web/package-lock.json
	command -v npm >/dev/null || scripts/install nodejs npm
	cd actors/web && npm ci --no-audit --no-fund
