"""Graphs of neighbouring nodes, and merging and moving their parcels."""
