"""Functional data analysis without clusters: smoothing, components, alignment and depth."""
