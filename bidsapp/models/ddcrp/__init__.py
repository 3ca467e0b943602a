"""The other ddCRP models, and the papers' own procedures."""
