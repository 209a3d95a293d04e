"""Everything that measures the package. `scripts/benchmark` runs it."""
