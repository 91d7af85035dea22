# The system's Python, because NUT's user can run it, unlike one in a home folder.
PYTHON ?= $(firstword $(wildcard /usr/bin/python3) python3)
BIN := .venv/bin
NUT := nut-server nut-client
TEST_TOOLS := nut-cgi chromium fonts-dejavu-core ser2net systemd git python3-click python3-serial python3-usb
TEST_TOOLS += gcc libc6-dev umockdev

.PHONY: demo test stories host-test mutants bench endurance docs deb

demo: .venv/installed
	@packaging/need-packages $(NUT)
	@$(BIN)/nutbridge demo $(if $(PROTOCOL),--protocol $(PROTOCOL))

# The end-to-end tests mostly wait on a 2400-baud line, hence more workers than cores.
test: .venv/installed-dev
	@packaging/need-packages $(NUT) $(TEST_TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 9 --dist worksteal

SEEDS ?= 0-20000
stories: .venv/installed-dev
	$(BIN)/python -m tests.stories $(SEEDS)

bench endurance: .venv/installed-dev
	@packaging/need-packages $(NUT)
	DISCHARGES='$(DISCHARGES)' $(BIN)/python -m tests.measure.$@

host-test: .venv/installed-dev
	@packaging/need-packages qemu-system-x86 mmdebstrap e2fsprogs debian-archive-keyring git
	$(BIN)/pytest -v tests/host $(if $(ONLY),-k '$(ONLY)')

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
