"""Paired timings of jaxmc against its peers. Run them with `make bench`."""
