"""What users of release 0.1.0 rely on: its checkpoints, its pickles and its public names.

That release wrote every file in `stored` but those of `format2`, which the next one wrote. Never
write one again, and never change a call that wrote one: a change that breaks these tests needs a
migration. They use public names alone, and compare no bits of new draws, so they outlast a new
layout and a new random stream.
"""

from pathlib import Path

STORED = Path(__file__).with_name("stored")
