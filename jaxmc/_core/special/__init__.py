"""Special functions that keep their relative precision far into the tails."""
