"""The parts of the benchmark. Each `report` runs its jobs, and yields Markdown."""
