"""Naming and storing outputs."""
