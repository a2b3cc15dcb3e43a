"""Solvers that need one call and no tuning, and certify their answer."""
