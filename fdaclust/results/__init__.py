"""A fitted mixture, in the user's terms and units."""
