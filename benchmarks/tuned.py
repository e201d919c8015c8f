"""The peers' best settings, by problem and peer. They are kept in tuned.json."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

_FILE = Path(__file__).with_name("tuned.json")


def kept(problem: str, peer: str, search: Callable[[], Any]) -> Any:
    """The file's setting. For a problem that it lacks, ``search`` finds one for this run."""
    settings = json.loads(_FILE.read_text()).get(problem, {})
    if peer in settings:
        return settings[peer]
    print(f"{problem}: {_FILE.name} has no setting of {peer}, so it is tuned now", flush=True)
    return search()


def keep(problem: str, peer: str, setting: Any) -> None:
    settings = json.loads(_FILE.read_text())
    settings.setdefault(problem, {})[peer] = setting
    _FILE.write_text(json.dumps(settings, indent=1, ensure_ascii=False, sort_keys=True) + "\n")
