"""Whether the output that a page shows is the one that its code prints.

The words must be the same, and the numbers may differ by rounding. But an accept test turns
rounding into another path of a chain, and an optimiser amplifies it. The output of such a block is
marked as one that `varies`. It is then compared as a second run of the same job would be: each
number by what it stands for.
"""

import math
import re
from typing import NamedTuple

from tests.helpers import MOST_ERRORS

NUMBER = re.compile(r"(-?\d(?:,?\d)*(?:\.\d*)?(?:e[-+]?\d+)?)")
SUMMARY_COLUMNS = ["mean", "sd", "5%", "50%", "95%", "mcse", "ess", "tail ess", "rhat"]
SUMMARY_HEADER = re.compile(r" +".join(["", *SUMMARY_COLUMNS]))

RHAT = 0.01  # the usual limit is 1.01
ERROR_SHARE = 0.3  # an error or an ESS comes from a few dozen groups, or from an autocorrelation
SD_SHARE = 0.1  # for a summary's figures, with thousands of effective draws
ACCEPTANCE = 0.05
DIVERGENCES = 20  # of 32,000 draws
OTHER_SHARE = 0.1


class Number(NamedTuple):
    value: float
    last_place: float  # 0 for a whole number

    @classmethod
    def read(cls, text):
        digits, _, exponent = text.partition("e")
        decimals = len(digits.partition(".")[2])
        last_place = 10.0 ** (int(exponent or 0) - decimals) if decimals else 0
        return cls(float(text.replace(",", "")), last_place)


def agree(shown, printed, varies):
    shown_lines = shown.strip().splitlines()
    printed_lines = printed.strip().splitlines()
    if len(shown_lines) != len(printed_lines):
        return False
    has_summary = SUMMARY_HEADER.search(shown) is not None
    for shown_line, printed_line in zip(shown_lines, printed_lines, strict=True):
        words, numbers = split(shown_line)
        printed_words, printed_numbers = split(printed_line)
        if [x.split() for x in words] != [x.split() for x in printed_words]:
            return False
        if not varies:
            allowed = [1e-5 * abs(x.value) for x in numbers]
        elif has_summary and len(numbers) >= len(SUMMARY_COLUMNS):
            allowed = variation_in_summary(numbers)
        else:
            allowed = [variation_in_text(words, numbers, i) for i in range(len(numbers))]
        rounding = 1.01 if varies else 2.5  # in the last place
        for a, b, gap in zip(numbers, printed_numbers, allowed, strict=True):
            if abs(a.value - b.value) > gap + rounding * a.last_place:
                return False
    return True


def split(line):
    """The numbers of a line, and the words before each and after the last."""
    parts = NUMBER.split(line)
    return parts[::2], [Number.read(x) for x in parts[1::2]]


def variation_in_summary(numbers):
    """For a row of `Chains.summary`, whose name may hold an index."""
    *indices, _, sd, _, _, _, mcse, ess, tail_ess, _ = numbers
    figures = [SD_SHARE * sd.value] * 5
    errors = [ERROR_SHARE * x.value for x in (mcse, ess, tail_ess)]
    return [0] * len(indices) + figures + errors + [RHAT]


def variation_in_text(words, numbers, index):
    before = words[index].strip()
    after = words[index + 1].strip()
    size = abs(numbers[index].value)
    if after == "±":
        return MOST_ERRORS * math.sqrt(2) * numbers[index + 1].value
    if before == "±":
        return ERROR_SHARE * size
    if before == ")e":  # the exponent that a value and its error share
        return 0
    if before.endswith("R-hat"):
        return max(RHAT - numbers[index].last_place, 0)
    if before.endswith("acceptance rate"):
        return ACCEPTANCE
    if after.startswith("divergent"):
        return DIVERGENCES
    return OTHER_SHARE * size
