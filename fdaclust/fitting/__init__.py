"""`regmix`, and the fit that it returns."""
