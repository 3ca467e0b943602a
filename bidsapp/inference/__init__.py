"""Designs and tests over participants, on arrays."""
