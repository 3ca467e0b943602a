"""Von Mises-Fisher parcels under a Markov random field (Ryali et al. 2013)."""
