"""Coefficients on a grid: binary arrays, and tables of text."""
