"""The names of `weights.py`, `cumulative.py`, `alias.py` and `without_replacement.py`."""

from jaxmc._variates.alias import AliasTable as AliasTable
from jaxmc._variates.cumulative import Cumulative as Cumulative
from jaxmc._variates.weights import check_classes as check_classes
from jaxmc._variates.weights import check_logits as check_logits
from jaxmc._variates.weights import check_weights as check_weights
from jaxmc._variates.weights import rescaled as rescaled
from jaxmc._variates.weights import valid_logits as valid_logits
from jaxmc._variates.weights import valid_weights as valid_weights
from jaxmc._variates.weights import weights_from_logits as weights_from_logits
from jaxmc._variates.without_replacement import draw_distinct as draw_distinct
from jaxmc._variates.without_replacement import draw_without_replacement as draw_without_replacement
