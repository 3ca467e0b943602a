"""How the noise is correlated in space and time, and time courses under it."""
