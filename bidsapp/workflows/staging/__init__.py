"""Staging files and figures, the same way at both levels."""
