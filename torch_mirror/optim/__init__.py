"""The optimizers: one base class for the torch protocol, and one file for each method."""
