"""Speed, memory and variance reduction, as ratios measured in one run. See `python -m benchmarks --help`."""
