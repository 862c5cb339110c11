"""Real data, and generators of the papers' simulated designs."""
