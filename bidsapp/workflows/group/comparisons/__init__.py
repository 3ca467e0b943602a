"""Comparing participants by a column of their table, or by session."""
