import json
import os
from collections import Counter
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (dolfinx needs libmpi loaded)

import pytest
from hypothesis import HealthCheck, settings

from edgems.cli import main
from edgems.io.formats import read
from edgems.io.request import Request

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_terminal_summary(terminalreporter):
    """Say what share of the differential tests' draws could not be judged, and why."""
    reports = terminalreporter.stats.get("passed", []) + terminalreporter.stats.get("failed", [])
    tallies = [tally for r in reports for name, tally in r.user_properties if name == "draws"]
    if total := sum(count for count, _ in tallies):
        reasons = Counter(reason for _, undecided in tallies for reason in undecided)
        share = reasons.total() / total
        terminalreporter.line(f"{total} random draws; {share:.1%} got no verdict: {dict(reasons)}")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("EDGEMS_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("EDGEMS_DATA does not name the folder of real inputs")
    return Path(folder).resolve()


@pytest.fixture
def out(tmp_path, request):
    """A folder in which the demo of the test's name must draw its picture."""
    yield tmp_path
    name = request.node.name.removeprefix("test_")
    picture = "model_2_SPE10" if name == "reproduce_paper" else name
    assert (tmp_path / f"{picture}.png").stat().st_size > 10_000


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
