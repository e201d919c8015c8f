"""A batch job's memory and cores are respected, and BLAS keeps to one thread."""

import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import edgems
from edgems.flux.equilibrium import Equilibrium
from edgems.runtime import cgroups, team, workers
from tests.helpers import box, diffusion

# By version: the process's groups, and files under the mount. The limits lie above its own group.
JOBS = {
    2: (
        "0::/batch/job/step\n",
        {
            "batch/memory.max": "8000000000",
            "batch/memory.stat": "anon 7999000000\nfile 5",
            "batch/job/memory.max": "3000000000",
            "batch/job/memory.stat": "anon 1000",
            "batch/job/cpu.max": "250000 100000",
            "batch/job/step/memory.max": "max",
            "batch/job/step/cpu.max": "max 100000",
        },
    ),
    1: (
        "7:memory:/batch/job/step\n3:cpu,cpuacct:/batch/job\n1:name=systemd:/\n0::/\n",
        {
            "memory/batch/job/memory.limit_in_bytes": "3000000",
            "memory/batch/job/memory.stat": "rss 0\ntotal_rss 2000000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            "cpu/batch/cpu.cfs_quota_us": "125000",
            "cpu/batch/cpu.cfs_period_us": "50000",
        },
    ),
}


@pytest.mark.parametrize("version", JOBS)
def test_the_limits_of_a_job(version, tmp_path, monkeypatch):
    groups, files = JOBS[version]
    for name, text in (files | {"groups": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_GROUPS", Path(tmp_path, "groups"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert workers.cores() == 3
    with pytest.raises(edgems.InputError, match=r"0\.001 GB is free"):
        diffusion(box(128)).problem().solve()


def blas_threads():
    return max(x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas")


def test_every_thread_of_a_team_has_one_blas_thread():
    """conda's OpenBLAS keeps a limit for each thread. The wheel's has one for the process."""
    with threadpool_limits(2):
        assert team.in_team(3, lambda members: members.allgather(blas_threads())) == [1, 1, 1]
        assert blas_threads() == 2


def test_the_bound_has_one_blas_thread(monkeypatch):
    seen, squares = [], Equilibrium._squares
    monkeypatch.setattr(
        Equilibrium, "_squares", lambda *given: (seen.append(blas_threads()), squares(*given))[1]
    )
    (problem := diffusion(box(8)).problem()).solve()
    with threadpool_limits(2):
        problem.error_bound()
        assert seen == [1] and blas_threads() == 2
