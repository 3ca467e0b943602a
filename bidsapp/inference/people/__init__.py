"""From a table of people to a design."""
