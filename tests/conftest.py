import json
import os
from collections import Counter
from functools import cache
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import pytest
from dolfinx import jit
from hypothesis import HealthCheck, settings

from benchmarks import spe10
from edgems.cli import main
from edgems.io.formats import read
from edgems.io.request import Request
from edgems.runtime import workers
from edgems.text import in_command
from tests import pictures
from tests.helpers import COMPLEX, ROOT
from tests.ranks import Ranks

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# The programs that tests start must find this edgems, whether or not it is installed.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
# Another worker may be compiling the same form, and FFCx would wait only ten seconds for it.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = 120, ""
if "PYTEST_XDIST_WORKER" in os.environ:  # pytest's own processes fill the cores already
    workers.MOST_THREADS = 1


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Choose the complex build's tests, and put those on several ranks last.

    By then the kernels are in numba's cache. Before, each rank would compile them for itself.
    """
    items.sort(key=lambda item: "run_on" in getattr(item, "fixturenames", ()))
    if COMPLEX:
        real = [item for item in items if not item.path.is_relative_to(ROOT / "tests/equations")]
        config.hook.pytest_deselected(items=real)
        items[:] = [item for item in items if item not in real]
        for item in items:
            if not item.get_closest_marker("scalars"):
                item.add_marker(pytest.mark.slow)


def pytest_terminal_summary(terminalreporter):
    """Say what was left out, and what share of the random draws could not be judged."""
    if COMPLEX:
        terminalreporter.line("This dolfinx is complex, so only tests of the scalar type were run.")
    reports = terminalreporter.stats.get("passed", []) + terminalreporter.stats.get("failed", [])
    tallies = [tally for r in reports for name, tally in r.user_properties if name == "draws"]
    if total := sum(count for count, _ in tallies):
        reasons = Counter(reason for _, undecided in tallies for reason in undecided)
        share = reasons.total() / total
        terminalreporter.line(f"{total} random draws; {share:.1%} got no verdict: {dict(reasons)}")


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """The path of a real input, by its name. The test is skipped if EDGEMS_DATA lacks it."""
    made = {"spe10_layer85.txt": spe10.layer_file, "spe10.npz": spe10.whole_file}

    @cache
    def find(name):
        if name in made:
            return made[name](tmp_path_factory.mktemp("spe10")) or pytest.skip(spe10.MISSING)
        folder = os.environ.get("EDGEMS_DATA")
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"EDGEMS_DATA names no folder with {name}")
        return Path(folder, name).resolve()

    return find


@pytest.fixture(scope="session")
def run_on():
    """Call ``function(*arguments)`` on so many ranks, and return rank 0's result."""
    started = {}

    def run(count, function, *arguments, timeout=300):
        started[count] = started.get(count) or Ranks(count)
        try:
            return started[count].run(function, *arguments, timeout=timeout)
        except BaseException:
            started.pop(count).close()
            raise

    yield run
    for ranks in started.values():
        ranks.close()


@pytest.fixture
def out(tmp_path, request):
    """A folder in which the demo of the test's name must draw much what the manual shows."""
    yield tmp_path
    name = request.node.name.removeprefix("test_") + ".png"
    assert pictures.unlikeness(tmp_path / name, pictures.MANUAL / name, signs=False) < 0.3


@pytest.fixture
def as_command():
    """Messages name flags, though the readers are called directly."""
    token = in_command.set(True)
    yield
    in_command.reset(token)


@pytest.fixture
def deck(tmp_path):
    """Where a test writes its deck."""
    return tmp_path / "a.grdecl"


@pytest.fixture
def parse(tmp_path):
    """What the readers make of some text or bytes."""

    def run(content, name="k.txt", **request):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, Request(**request))

    return run


@pytest.fixture
def solve(capfd):
    """`edgems solve ... --json` in this process; the summary comes back under "summary"."""

    def run(*words, command="solve"):
        status = main([command, *map(str, words), "--json"])
        out, err = capfd.readouterr()
        assert status == 0, err
        return json.loads(out) | {"summary": err}

    return run


@pytest.fixture
def refused(capfd):
    """The message of a command that must be refused."""

    def run(*words, command="solve"):
        try:
            status = main([command, *map(str, words)])
        except SystemExit as stop:
            status = stop.code
        out, err = capfd.readouterr()
        assert status != 0
        assert out == ""
        return err

    return run
