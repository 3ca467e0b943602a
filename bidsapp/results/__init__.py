"""Stored results: what they are, whether they are current, and whether they may be pooled."""
