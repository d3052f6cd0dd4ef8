"""The default moves of particles. Both rotate about a normal law, and so are exact for that law."""
