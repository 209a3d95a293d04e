"""Each row given the earlier ones."""
