"""The limits of this process's control groups, as Slurm, Docker and systemd set them.

A limit may lie on the process's own group or on any above it, in version 1 or 2 of Linux's layout.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT, _GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _folders(controller: str) -> Iterator[tuple[Path, int]]:
    """Those of the groups that the process is in, each with its version."""
    with suppress(OSError):  # not Linux
        for line in _GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                mount, version = (_ROOT / controller, 1) if controllers else (_ROOT, 2)
                group = PurePosixPath(name.lstrip("/"))
                yield from ((mount / path, version) for path in (group, *group.parents))


def free_memory() -> float:
    """The bytes left under the tightest limit. Cached files give way, so they count as free."""
    free = math.inf
    for folder, version in _folders("memory"):
        limit, used = (
            ("memory.max", "anon") if version == 2 else ("memory.limit_in_bytes", "total_rss")
        )
        with suppress(OSError, ValueError, KeyError):  # no such group, or no limit ("max")
            most = int((folder / limit).read_text())
            stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            free = min(free, most - int(stat[used]))
    return free


def processors() -> float:
    """How many processors' time the tightest quota allows."""
    least = math.inf
    for folder, version in _folders("cpu"):
        files = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):  # no such group, or no quota ("max")
            quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
            least = min(least, quota / period) if quota > 0 else least
    return least
