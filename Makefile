# `make install` records the Python that it chose in .python-path.
RUN = "$$(cat .python-path)"

.PHONY: install demo test test-slow lint docs benchmark

install:
	@sh scripts/install.sh

demo: install
	$(RUN) -m edgems solve channels_2d --reference --plot demo.png
	@echo "wrote demo.png"

# MALLOC_PERTURB_ makes glibc spoil fresh and freed memory, so a kernel that reads either fails.
test: install
	MALLOC_PERTURB_=165 OMP_NUM_THREADS=1 $(RUN) -m pytest -q -n 2 --dist worksteal

test-slow: install
	OMP_NUM_THREADS=1 $(RUN) -m pytest -q -m slow

lint: install
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: install
	$(RUN) -m sphinx -q -W --keep-going docs site

benchmark: install
	$(RUN) -m benchmarks $(SUITES)
