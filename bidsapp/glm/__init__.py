"""The general linear model on voxels, smoothed voxels and parcels, and its reliability."""
