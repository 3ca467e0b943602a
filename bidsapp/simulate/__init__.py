"""Simulated data with known parcels."""
