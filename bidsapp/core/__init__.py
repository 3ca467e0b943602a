"""Likelihoods, samplers and graphs: arrays in, arrays out."""
