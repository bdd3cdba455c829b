"""From curves and a formula to the blocks of statistics that the core fits."""
