# ARGS goes to the server, or to the benchmark: make run ARGS="--config rks.toml"
RKS := $(or $(CARGO_TARGET_DIR),target)/release/rks

.PHONY: run demo test bench lint build

run: build
	exec $(RKS) serve $(ARGS)

demo: build
	exec deploy/demo $(RKS)

test:
	@deploy/setup test
	cargo test --locked --workspace

bench:
	@deploy/setup bench
	cargo bench --locked --bench bench -- $(ARGS)

lint:
	@deploy/setup lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test shared -- -D warnings
	shellcheck .ci/run deploy/setup deploy/demo
	/usr/bin/flake8 --max-line-length 100 tests

build:
	@deploy/setup run
	cargo build --locked --release
