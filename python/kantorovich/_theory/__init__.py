"""The theory of descent: checks of a run, spectra, geometry, relaxation and convex functions."""
