"""Align curves in time. Here times run from 0 to 1, and each response has a spread of 1."""
