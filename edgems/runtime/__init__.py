"""Ranks, memory, threads and clocks. Nothing here knows of finite elements."""
