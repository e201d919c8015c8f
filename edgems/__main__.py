"""``python -m edgems``."""

from edgems.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
