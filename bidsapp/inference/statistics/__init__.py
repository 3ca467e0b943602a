"""Fitting a design to many measures, and resampling their null distribution."""
