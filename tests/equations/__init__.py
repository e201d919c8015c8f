"""Tests that run in the real build and in the complex one."""
