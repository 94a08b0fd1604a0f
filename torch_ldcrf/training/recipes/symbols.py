"""Templates for sequences over a small alphabet, such as amino acids, bases or event codes.

One symbol says little, and each is seen often. So wide windows and n-grams pay, as they do not
for words.
"""

from collections.abc import Iterator

from torch_ldcrf.data.grouping import Grouping
from torch_ldcrf.data.near_copies import with_near_copies
from torch_ldcrf.features.transforms import transformed
from torch_ldcrf.training.data.prepared import Prepared

_MOST_SYMBOLS = 100  # about the printable characters of ASCII
_USES_OF_A_SYMBOL = 50  # on average. With fewer, the data may only be a small sample of words.
_SHORTEST_SEQUENCE = 12  # on average. Shorter ones of a few words are more likely commands.
_WINDOW = 8  # to each side
_NEAR = 3
# The more n-grams an alphabet has, the rarer each is, and the nearer it must be to count.
_KINDS_IN_THE_WINDOW = 100
_KINDS_NEARBY = 1000
_KINDS_OVER_THE_TOKEN = 10_000
_USUAL_LENGTH = 3  # of n-grams, however many kinds there are
_GREATEST_LENGTH = 6


def are_letters(alphabet: list[str]) -> bool:
    return all(len(symbol) == 1 for symbol in alphabet)


def alphabet_of(data: Prepared) -> list[str]:
    """The values of the first column if they are symbols, and otherwise none."""
    survey = data.survey
    if survey.is_of_recordings or not data.layout.inputs or data.layout.word_column is None:
        return []
    seen = set[str]()
    for block in data.blocks:
        seen.update(block.columns[data.layout.word_column].values)
        if len(seen) > min(_MOST_SYMBOLS, survey.tokens / _USES_OF_A_SYMBOL):
            return []
    alphabet = sorted(seen)
    is_long = survey.tokens >= _SHORTEST_SEQUENCE * survey.sentences
    return alphabet if is_long or are_letters(alphabet) else []


def grouping_for_trials(data: Prepared) -> Grouping:
    grouping = Grouping.of(data.blocks, are_recordings=False)
    if not alphabet_of(data):
        return grouping
    return with_near_copies(grouping, data.blocks, data.layout.word_column or 0)


def _steps(alphabet: list[str]) -> str:
    """Where case tells no two symbols apart, new data may have the other one, as genomes do."""
    return "|lower" if len({symbol.lower() for symbol in alphabet}) == len(alphabet) else ""


def n_grams(name: str, alphabet: list[str]) -> Iterator[str]:
    """Their templates."""
    steps = _steps(alphabet)
    for n in range(2, _GREATEST_LENGTH + 1):
        kinds = len(alphabet) ** n
        if n > _USUAL_LENGTH and kinds > _KINDS_OVER_THE_TOKEN:
            return
        reach = n - 1
        if kinds <= _KINDS_NEARBY:
            reach = _WINDOW if kinds <= _KINDS_IN_THE_WINDOW else max(reach, _NEAR)
        yield " ".join(f"{name}[{i - reach}..{i + reach - n + 1}]{steps}" for i in range(n))


def symbol_templates(name: str, alphabet: list[str]) -> list[str]:
    """Shapes help where the symbols are of several kinds, such as letters and digits."""
    templates = [f"{name}[{-_WINDOW}..{_WINDOW}]{_steps(alphabet)}", *n_grams(name, alphabet)]
    if are_letters(alphabet) and len({*transformed(alphabet, "shape", "")}) > 1:
        templates += [f"{name}[-2..2]|shape", f"{name}[-2..1]|shape {name}[-1..2]|shape"]
    return templates
