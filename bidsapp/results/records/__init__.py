"""The typed record that lists a result's files, and says how it was made and what it found."""
