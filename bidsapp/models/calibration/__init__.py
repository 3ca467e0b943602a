"""What the data say of their own noise and scale, and good starting parcels."""
