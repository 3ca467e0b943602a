"""The recipes that give a group one parcellation."""
