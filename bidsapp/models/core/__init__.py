"""What every method shares: checked input, options, the fit loop and chains' states."""
