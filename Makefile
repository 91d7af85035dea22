# The system's Python, because NUT's user can run it, unlike one in a home folder.
PYTHON ?= $(firstword $(wildcard /usr/bin/python3) python3)
BIN := .venv/bin
NUT := nut-server nut-client
TEST_TOOLS := nut-cgi chromium fonts-dejavu-core ser2net systemd git python3-click python3-serial python3-usb
TEST_TOOLS += gcc libc6-dev umockdev
PYTEST := $(BIN)/pytest -q --dist worksteal
SIDE_BY_SIDE = $(MAKE) --jobs --keep-going --no-print-directory

.PHONY: demo test quick real-tests virtual-tests lint stories host-test mutants bench endurance docs deb

demo: .venv/installed
	@packaging/need-packages $(NUT)
	@$(BIN)/nutbridge demo $(if $(PROTOCOL),--protocol $(PROTOCOL))

# The tests start hundreds of processes, which must not each compile the source anew.
test quick: export PYTHONDONTWRITEBYTECODE :=
test: .venv/installed-dev
	@packaging/need-packages $(NUT) $(TEST_TOOLS)
	@$(BIN)/python -m compileall -q nutbridge
	@$(SIDE_BY_SIDE) lint real-tests virtual-tests

quick: .venv/installed-dev
	@$(SIDE_BY_SIDE) lint virtual-tests VIRTUAL='not real and not long'

# These mostly wait on a 2400-baud line, hence more workers than cores.
real-tests: .venv/installed-dev
	$(PYTEST) -n 10 -m real -o cache_dir=.pytest_cache/real

# These only compute, so they take the time that the others leave.
VIRTUAL := not real
virtual-tests: .venv/installed-dev
	nice -n 10 $(PYTEST) -n auto -m '$(VIRTUAL)' -o cache_dir=.pytest_cache/virtual

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

SEEDS ?= 0-20000
stories: .venv/installed-dev
	$(BIN)/python -m tests.stories $(SEEDS)

bench endurance: .venv/installed-dev
	@packaging/need-packages $(NUT)
	DISCHARGES='$(DISCHARGES)' $(BIN)/python -m tests.measure.$@

host-test: .venv/installed-dev
	@packaging/need-packages qemu-system-x86 mmdebstrap e2fsprogs debian-archive-keyring git
	$(BIN)/pytest -v -o faulthandler_timeout=0 tests/host $(if $(ONLY),-k '$(ONLY)')

mutants: .venv/installed-dev
	$(BIN)/pip install --quiet --use-pep517 --editable '.[mutants]'
	rm -rf mutants
	$(BIN)/mutmut run
	$(BIN)/mutmut results

docs: .venv/installed-dev
	$(BIN)/python -m tests.doc_tables

deb: $(BIN)/pip
	PYTHON=$(BIN)/python packaging/build-deb

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nutbridge needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || packaging/need-packages python3-venv
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --use-pep517 --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --use-pep517 --editable '.[dev]'
	@touch $@ .venv/installed
