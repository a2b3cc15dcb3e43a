"""The compiled kernels of the extra `fused`. Nothing imports them until they are needed."""
