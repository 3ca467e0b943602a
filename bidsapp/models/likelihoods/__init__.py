"""One file for each way of scoring a parcel."""
