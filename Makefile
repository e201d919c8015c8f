# `make install` records the Python that it chose in .python-path.
RUN = "$$(cat .python-path)"
UPSCALING = tests/test_upscaling.py tests/test_voxels.py tests/test_homogenisation.py
DRAWS = tests/test_differential.py tests/test_interrupts.py
RANKS = tests/test_mpi.py
TUTORIALS = tests/test_tutorials.py tests/test_demos.py tests/test_manual.py
# MALLOC_PERTURB_ makes glibc spoil fresh and freed memory, so a kernel that reads either fails.
STRICT = MALLOC_PERTURB_=165 OMP_NUM_THREADS=1
PYTEST = -m pytest -q -n 2 --dist worksteal

.PHONY: install install-complex demo test test-formats test-equations test-complex test-slow \
	test-upscaling test-draws test-mpi test-tutorials lint docs pictures benchmark benchmark-complex

install:
	@sh scripts/install.sh

install-complex:
	@sh scripts/install.sh complex

demo:
	@sh scripts/install.sh demo
	$(RUN) -m edgems solve channels_2d --reference --plot demo.png
	@echo "wrote demo.png"

test: install
	$(STRICT) $(RUN) $(PYTEST) --ignore tests/equations --ignore tests/formats \
		$(addprefix --ignore ,$(UPSCALING) $(DRAWS) $(RANKS) $(TUTORIALS))

test-upscaling: install
	$(STRICT) $(RUN) $(PYTEST) $(UPSCALING)

test-draws: install
	$(STRICT) $(RUN) $(PYTEST) $(DRAWS)

test-mpi: install
	$(STRICT) $(RUN) $(PYTEST) $(RANKS)

test-tutorials: install
	$(STRICT) $(RUN) $(PYTEST) $(TUTORIALS)

test-formats: install
	$(STRICT) $(RUN) $(PYTEST) tests/formats

test-equations: install
	$(STRICT) $(RUN) $(PYTEST) tests/equations

test-complex: install-complex
	$(STRICT) .venv-complex/bin/python $(PYTEST) tests/equations

test-slow: install install-complex
	OMP_NUM_THREADS=1 $(RUN) $(PYTEST) -m slow
	OMP_NUM_THREADS=1 .venv-complex/bin/python $(PYTEST) -m slow tests/equations

lint: install
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: install
	$(RUN) -m sphinx -q -W --keep-going docs site

pictures: install install-complex
	$(RUN) -m scripts.manual $(PAGES)

benchmark: install
	$(RUN) -m benchmarks $(SUITES)

benchmark-complex: install-complex
	.venv-complex/bin/python -m benchmarks equations
