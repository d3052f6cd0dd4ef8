"""All that exists only so that what earlier releases stored still opens.

`pickles.py` and `checkpoints.py` are the mechanisms. They read one `History` for each part of the
library, from the other files. Classes are known here by their names, so this package imports none
of the others.
"""
