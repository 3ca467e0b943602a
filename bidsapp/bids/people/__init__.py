"""Tables of people: participants.tsv, sessions.tsv and phenotype/."""
