"""BIDS Stats Models."""
