"""Speed and memory beside the best-tuned peers: ``python -m benchmarks --help``."""
