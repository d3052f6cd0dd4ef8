"""What every other layer shares: bits, checks, status, pytrees and loops."""
