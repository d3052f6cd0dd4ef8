"""What users of each release rely on: its checkpoints, its pickles and its public names.

Release 0.2.0 wrote the files in `stored/0.2` and `stored/format2`, and release 0.1.0 the rest of
`stored`. Never write one again, and never change a call that wrote one: a change that breaks these
tests needs a migration. They use public names alone. Only `test_answers.py` compares the bits of
new draws, so the others outlast a new layout and a new random stream.
"""

from pathlib import Path

STORED = Path(__file__).with_name("stored")
RELEASES = {"0.1": STORED, "0.2": STORED / "0.2"}
