"""The link sampler of the distance-dependent Chinese restaurant process (ddCRP)."""
