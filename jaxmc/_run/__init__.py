"""The run loop behind estimates and chains, with its devices, progress bar and checkpoints."""
