# `make install` records the Python that it chose in .python-path.
RUN = "$$(cat .python-path)"
UPSCALING = tests/test_upscaling.py tests/test_voxels.py tests/test_homogenisation.py
DRAWS = tests/test_differential.py tests/test_interrupts.py

.PHONY: install install-complex demo test test-formats test-equations test-complex test-slow \
	test-upscaling test-draws lint docs benchmark benchmark-complex

install:
	@sh scripts/install.sh

install-complex:
	@sh scripts/install.sh complex

demo: install
	$(RUN) -m edgems solve channels_2d --reference --plot demo.png
	@echo "wrote demo.png"

# MALLOC_PERTURB_ makes glibc spoil fresh and freed memory, so a kernel that reads either fails.
test: install
	MALLOC_PERTURB_=165 OMP_NUM_THREADS=1 $(RUN) -m pytest -q -n 2 --dist worksteal --ignore tests/equations --ignore tests/formats \
		$(addprefix --ignore ,$(UPSCALING) $(DRAWS))

test-upscaling: install
	MALLOC_PERTURB_=165 OMP_NUM_THREADS=1 $(RUN) -m pytest -q -n 2 --dist worksteal $(UPSCALING)

test-draws: install
	MALLOC_PERTURB_=165 OMP_NUM_THREADS=1 $(RUN) -m pytest -q -n 2 --dist worksteal $(DRAWS)

test-formats: install
	MALLOC_PERTURB_=165 OMP_NUM_THREADS=1 $(RUN) -m pytest -q -n 2 --dist worksteal tests/formats

test-equations: install
	MALLOC_PERTURB_=165 OMP_NUM_THREADS=1 $(RUN) -m pytest -q -n 2 --dist worksteal tests/equations

test-complex: install-complex
	MALLOC_PERTURB_=165 OMP_NUM_THREADS=1 .venv-complex/bin/python -m pytest -q -n 2 --dist worksteal tests/equations

test-slow: install install-complex
	OMP_NUM_THREADS=1 $(RUN) -m pytest -q -m slow
	OMP_NUM_THREADS=1 .venv-complex/bin/python -m pytest -q -m slow tests/equations

lint: install
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: install
	$(RUN) -m sphinx -q -W --keep-going docs site

benchmark: install
	$(RUN) -m benchmarks $(SUITES)

benchmark-complex: install-complex
	.venv-complex/bin/python -m benchmarks equations
