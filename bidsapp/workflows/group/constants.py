"""How much the group level's messages list."""

# A user must act on each participant that a message names, so far more are listed than usual.
MOST_PEOPLE_NAMED = 200
# Files that changed are only examples.
MOST_FILES_NAMED = 3
