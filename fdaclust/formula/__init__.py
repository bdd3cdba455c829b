"""From the text of a formula to model matrices, without running any of it as code."""
