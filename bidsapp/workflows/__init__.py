"""The recipes of the participant and group levels."""
