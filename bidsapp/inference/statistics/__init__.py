"""Fitting a design to many measures, and drawing chance."""
