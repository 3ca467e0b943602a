"""Volumes, surfaces and CIFTI files as nodes × time arrays on a graph, and back."""
