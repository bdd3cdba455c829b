"""From curves and a formula to the per-curve statistics that the core fits."""
