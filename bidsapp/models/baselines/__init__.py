"""Methods that take the number of parcels and give one answer."""
