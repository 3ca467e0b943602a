"""Connected parcels from the links of a distance-dependent Chinese restaurant process."""
