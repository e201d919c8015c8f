# SCALARS=complex makes any target use the complex build. ROUTE is for scripts/install.sh.
INSTALL = @sh scripts/install.sh
RUN = build/python$(if $(filter complex,$(SCALARS)),-complex)
PYTEST = $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: install install-complex demo test test-slow lint docs pictures benchmark benchmark-complex tune

install:
	$(INSTALL) dev
	$(RUN) scripts/warm_up.py

install-complex:
	@$(MAKE) --no-print-directory install SCALARS=complex

demo:
	$(INSTALL) demo
	$(RUN) -m edgems solve channels_2d --reference --plot demo.png
	@echo "wrote demo.png"

# MALLOC_PERTURB_ makes glibc spoil fresh and freed memory, so a kernel that reads either fails.
test:
	$(INSTALL) test
	MALLOC_PERTURB_=165 $(PYTEST) $(TESTS)

test-slow:
	$(INSTALL) dev
	$(PYTEST) -m slow $(TESTS)

lint:
	$(INSTALL) dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs:
	$(INSTALL) dev
	$(RUN) -m sphinx -q -W --keep-going docs site

pictures: install install-complex
	$(RUN) -m scripts.manual $(PAGES)

benchmark: install
	$(RUN) -m benchmarks $(SUITES)

benchmark-complex:
	@$(MAKE) --no-print-directory benchmark SCALARS=complex

tune: install
	$(RUN) -m benchmarks --tune $(SUITES)
