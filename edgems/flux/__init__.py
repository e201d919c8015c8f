"""From a solution to a flux that balances in every cell, and to a bound on the true error.

A *half* is a facet as one of its cells has it. Flows are arrays of owned cells × their facets, and
count outwards.
"""
