"""Finding and reading atlases."""
