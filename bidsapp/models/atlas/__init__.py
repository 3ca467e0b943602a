"""Building group atlases, and adapting them to participants."""
