"""All that can be checked of a participant before the long computation."""
