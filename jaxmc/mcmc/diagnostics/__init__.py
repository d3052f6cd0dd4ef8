"""What draws say about the chains that made them."""
