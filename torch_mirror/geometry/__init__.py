"""The proximal step for each family of kernel."""
