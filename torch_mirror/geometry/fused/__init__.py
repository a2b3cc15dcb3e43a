"""The compiled routines of the extra `fused`. Nothing imports them until they are needed."""
