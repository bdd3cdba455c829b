"""Known classes of curves: a mixture for each, and a rule that tells them apart."""
