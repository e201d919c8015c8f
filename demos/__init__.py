"""Run one from the project's folder as ``python -m demos.NAME``. README.md gives their order."""
