.PHONY: demo demo-handlers test lint clippy tools soak fuzz bench oracles check-install check-upgrade check-migration deb

# A private broker and gateway, shown at work.
demo:
	@scripts/install.sh build rabbitmq
	cargo build --locked --bin hookward --example read_queues
	@scripts/demo.sh

# A signed webhook turning a booking in PostgreSQL to confirmed.
demo-handlers:
	@scripts/install.sh build rabbitmq postgres
	cargo build --locked --bin hookward --example booking --example background_check
	@scripts/demo-handlers.sh

# Everything that CI runs. The tests start the servers they need on free ports, and mostly wait for
# them, so more run at once than there are cores. The second pass puts the store in PostgreSQL and
# leaves out what chooses its own store or has nothing to do with one.
ONCE = faults:: fleet:: database_ migration:: durability:: handlers:: monitoring:: configuration:: tls:: console:: \
	released:: layers:: acme:: balancers:: platforms:: broker_setups::under broker_setups::the_manuals first_run:: doctor:: large_stores:: partitions:: power_cuts:: the_file_shrinks looping_text never_woken overload:: framing:: addresses:: written_out providers:: any_hmac \
	endpoint_credentials:: unchanged_handlers the_console_shows
SERVERS = rabbitmq postgres pgbouncer redis haproxy pebble prometheus chromium strace
test: ALSO = $(SERVERS)
test: lint
	@scripts/install.sh $(SERVERS)
	cargo test --locked -- --test-threads 8
	TEST_STORE=postgres cargo test --locked --test it -- --test-threads 8 $(ONCE:%=--skip %)
	scripts/demo.sh </dev/null
	scripts/demo-handlers.sh </dev/null

DENY_VERSION = 0.19.0
DENY_FOLDER = target/cargo-deny-$(DENY_VERSION)

# The other tools download while clippy compiles.
lint:
	@scripts/install.sh build rustfmt clippy
	cargo fmt --check
	@$(MAKE) --no-print-directory --jobs 2 tools clippy ALSO='$(ALSO)'
	scripts/fuzz.sh lint
	shellcheck .ci/run scripts/*.sh deploy/debian/p*
	npx eslint .
	npx tsc
	target/venv/bin/kubernetes-validate --strict --quiet deploy/kubernetes/*.yaml
	target/venv/bin/ruff check examples
	target/venv/bin/mypy --strict examples
	$(DENY_FOLDER)/bin/cargo-deny --locked check licenses bans sources

clippy:
	MAKEFLAGS= cargo clippy --locked --all-targets -- -D warnings

tools: $(DENY_FOLDER)/bin/cargo-deny
	@scripts/install.sh shellcheck node python $(ALSO)
	npm install --silent
	cd scripts/oracles && npm install --silent
	python3 -m venv target/venv
	target/venv/bin/pip install --quiet --disable-pip-version-check -r requirements-dev.txt

# Debian has no cargo-deny. Taking conda-forge's build saves the minutes that compiling it takes.
$(DENY_FOLDER)/bin/cargo-deny:
	if command -v micromamba >/dev/null; then \
		micromamba create --yes --quiet --prefix "$(CURDIR)/$(DENY_FOLDER)" --override-channels --channel conda-forge cargo-deny=$(DENY_VERSION); \
	else \
		MAKEFLAGS= cargo install --locked --debug --root $(DENY_FOLDER) cargo-deny@$(DENY_VERSION); \
	fi

# The fault test at length, on one gateway and then on a fleet: make soak EVENTS=50000 FAULTS=8 SEED=7
# FAULT_KILLS sets how many kills of a gateway go with one of each other fault, and FAULT_ORDER=0
# leaves out the destination that keeps order.
EVENTS = 1000000
FAULTS = 200
SEED = 1
ONLY =
soak:
	@scripts/install.sh build rabbitmq postgres
	FAULT_EVENTS=$(EVENTS) FAULT_COUNT=$(FAULTS) FAULT_SEED=$(SEED) FAULT_GATEWAYS=3 FAULT_BROKERS=3 \
		cargo test --locked --release --test it faults::$(ONLY) -- --nocapture --test-threads 1

# Upgrades, compacts and moves a store of a million events, and kills each step once.
check-migration:
	@scripts/install.sh build postgres
	STORE_EVENTS=1000000 cargo test --locked --release --test it large_stores:: -- --nocapture

# Runs each fuzz target for SECONDS.
SECONDS = 180
fuzz:
	@scripts/install.sh build
	scripts/fuzz.sh $(SECONDS)

# Hookward beside its peers: make bench, or make bench PARTS="node sqlite"
bench:
	@scripts/install.sh build rabbitmq postgres node ip
	npm install --silent
	scripts/bench.sh $(PARTS)

# Regenerates the requests that providers' own SDKs signed or verified.
oracles:
	@scripts/install.sh node
	cd scripts/oracles && npm install && node generate.mjs && node documented.mjs

# Installs from git and from the packaged crate, and tries each binary in an empty folder. Then
# installs, runs, upgrades and purges the Debian package, in a mount namespace.
check-install:
	@scripts/install.sh build curl dpkg-dev adduser man zsh fish
	scripts/check-install.sh

# Upgrades a running fleet from the released binary, which it builds first.
check-upgrade:
	@scripts/install.sh build postgres
	scripts/check-upgrade.sh

# Writes target/debian/hookward_VERSION_ARCH.deb.
deb:
	@scripts/install.sh build dpkg-dev
	cargo build --locked --release --bin hookward
	mkdir -p target/debian
	scripts/licences.sh >target/debian/licences
	scripts/deb.sh "$${CARGO_TARGET_DIR:-target}/release/hookward" target/debian/licences target/debian
