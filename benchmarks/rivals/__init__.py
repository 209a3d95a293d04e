"""Other packages, each written for speed and run in an environment of its own."""
