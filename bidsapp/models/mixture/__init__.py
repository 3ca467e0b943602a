"""The Bayesian mixtures of Røge's thesis."""
