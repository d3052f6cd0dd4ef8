"""`proposal="adaptive"`: importance sampling through a map that is learned, as in VEGAS.

`_map.py` is the map, and `_learning.py` learns it in rounds, each of which asks `_refinement.py`
where the probability should go. `_proposal.py` puts the result in front of an integrand, and
`_check.py` tells whether the run then lost a region that the learning had found.
"""
