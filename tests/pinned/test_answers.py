"""Each driver gives the answers of release 0.2.0 for the same key, to rounding.

Draws may differ between releases, but never by accident. A change that means to alter a driver's
draws takes that driver out of `answers.CALLS`.
"""

import json

import numpy as np
import pytest

from tests.pinned import RELEASES
from tests.pinned.answers import CALLS
from tests.pinned.objects import listed

RECORDED = json.loads((RELEASES["0.2"] / "answers.json").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")  # the chains are short
@pytest.mark.parametrize("name", CALLS)
def test_a_key_gives_the_recorded_answer(key, name):
    found = listed(CALLS[name](key))
    assert found.keys() == RECORDED[name].keys()
    for path, recorded in RECORDED[name].items():
        np.testing.assert_allclose(found[path], recorded, rtol=1e-3, err_msg=path)
