"""The pictures of the manual. Each `main` saves its own into the current folder."""
