.PHONY: demo test lint bench field soak package-test

PREP_GDB = $(or $(CARGO_TARGET_DIR),$(CURDIR)/target)/demo/prep-gdb

# Finds a race, and opens it in GDB at the line that loses the update.
demo:
	scripts/install-deps demo
	cargo build --locked --profile demo
	mkdir -p target/bank
	cc -g -pthread -Wall -Wextra testprogs/core/bank.c -o target/bank/bank
	cd target/bank && { $(PREP_GDB) explore -- ./bank; test $$? = 1; }
	cd target/bank && $(PREP_GDB) replay ./bank bug.bin --debug \
		--ex 'break bank.c:10' --ex continue --ex 'print seen' --ex continue --ex 'print seen'

test:
	scripts/install-deps test
	cargo test --locked

lint:
	cargo fmt --check
	cargo check --locked --all-targets
	cargo clippy --locked --all-targets -- -D warnings

# SECTIONS="loops goto" chooses among the sections of benches/speed/main.rs.
bench:
	scripts/install-deps bench
	cargo build --locked --release --example tokio_stress
	cargo bench --locked --bench speed -- $(SECTIONS)

# Other projects' test suites. SUITES="parking_lot races" chooses among those of benches/field/main.rs.
field: export PREP_GDB_FIELD ?= $(or $(CARGO_TARGET_DIR),$(CURDIR)/target)/field
field:
	scripts/install-deps field
	scripts/fetch-field "$$PREP_GDB_FIELD"
	cargo bench --locked --bench field -- $(SUITES)

# PREP_GDB_SOAK_SEED=501 makes other programs.
soak:
	scripts/install-deps test
	PREP_GDB_FUZZ_CASES=3000000 cargo test --locked --lib fuzzed
	PREP_GDB_SOAK_PROGRAMS=500 PREP_GDB_SOAK_KILLS=300 cargo test --locked --test soak
	PREP_GDB_LONG=1 cargo test --locked --test suite -- interruptions:: bugs:: stress:: probes:: loops_that_compute a_place_is_the_same
	scripts/test-other-gdbs
	PREP_GDB_DIFFERENTIAL_SEEDS=5000 cargo test --locked --test suite made_up_calls
	cargo test --locked --test releases
	[ "$$(id -u)" != 0 ] || scripts/test-unprivileged

package-test:
	scripts/install-deps demo
	scripts/test-packages
