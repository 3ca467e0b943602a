"""Measures of how good a parcellation is."""
