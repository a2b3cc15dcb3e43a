"""What every optimizer shares: the torch protocol, blocks of rows, checks and checkpoints."""
