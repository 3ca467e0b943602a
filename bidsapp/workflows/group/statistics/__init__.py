"""What a group's result says of its participants' GLMs, task effects and reliability."""
