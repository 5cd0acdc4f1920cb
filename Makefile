# ARGS goes to the server, the benchmark or the fuzzer: make run ARGS="--config rks.toml"
RKS := $(or $(CARGO_TARGET_DIR),target)/release/rks
CLIPPY := cargo clippy --locked --workspace

.PHONY: run demo check test chaos recovery fuzz bench lint deb build

run: build
	exec $(RKS) serve $(ARGS)

demo: build
	@deploy/setup demo
	exec deploy/demo $(RKS)

# The quick loop. It starts no server and installs nothing.
check:
	cargo fmt --all --check
	$(CLIPPY) --all-targets -- -D warnings
	cargo test --locked --workspace --exclude rks-server --quiet

test:
	@deploy/setup test
	cargo test --locked --workspace

# Some seeds only: make chaos SEEDS="3 7"
SEEDS ?= $(shell seq 20)
unexport SEEDS
chaos:
	@deploy/setup test
	SEEDS="$(SEEDS)" cargo test --locked --workspace --test chaos -- --nocapture --test-threads 1

recovery:
	@deploy/setup recovery
	cargo test --locked --workspace --test recovery -- --nocapture --test-threads 1

fuzz:
	fuzz/run $(ARGS)

bench:
	@deploy/setup bench
	cargo bench --locked --bench bench -- $(ARGS)

lint:
	@deploy/setup lint
	cargo fmt --all --check
	$(CLIPPY) --all-targets -- -D warnings
	@# --all-targets leaves out the tests that have `test = false`, even if they are also named.
	$(CLIPPY) --test shared --test recovery -- -D warnings
	shellcheck .ci/run deploy/setup deploy/demo deploy/debian/build deploy/debian/p* deploy/debian/upgrade-postgresql fuzz/run
	/usr/bin/flake8 --max-line-length 100 tests
	NODE_PATH=/usr/share/nodejs:/usr/lib/nodejs /usr/bin/eslint --format unix rks-server/crates/web/src/console/assets
	promtool check rules deploy/prometheus.yml

deb: build
	@deploy/setup deb
	deploy/debian/build $(RKS) $(dir $(RKS))../debian

build:
	@deploy/setup run
	cargo build --locked --release
