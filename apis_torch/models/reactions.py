"""Reactions written as text, such as "A + 2 B -> C"."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from apis_torch.errors import InputError

_TERM = re.compile(r"([1-9]\d*)?\s*\*?\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "∅")


class Reaction(NamedTuple):
    """How many of each species go in and come out."""

    reactants: Counter[str]
    products: Counter[str]


def parse_reactions(texts: Any) -> list[Reaction]:
    texts = [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, Sequence) or not texts:
        raise InputError(f"reactions must be a list such as ['A + B -> 2 B']; got {texts!r}.")
    return [_parse(text) for text in texts]


def species_of(reactions: Sequence[Reaction]) -> tuple[str, ...]:
    """In the order in which they first appear."""
    return tuple(
        dict.fromkeys(name for reaction in reactions for side in reaction for name in side)
    )


def _parse(text: Any) -> Reaction:
    sides = re.split("->|→", text) if isinstance(text, str) else []
    if len(sides) != 2 or "<" in text:
        raise InputError(
            f"A reaction needs one arrow, as in 'A + B -> 2 B'; got {text!r}. Write a reversible "
            "one as two."
        )
    reaction = Reaction(*(_side(side.strip(), text) for side in sides))
    if reaction.reactants == reaction.products:
        raise InputError(f"The reaction {text!r} changes nothing. Correct it, or leave it out.")
    return reaction


def _side(side: str, text: str) -> Counter[str]:
    counts = Counter[str]()
    for term in [] if side in _NOTHING else side.split("+"):
        if not (found := _TERM.fullmatch(term.strip())):
            raise InputError(
                f"Cannot read {term.strip()!r} in the reaction {text!r}. Write a name of letters, "
                "digits and underscores, with a whole number before it if several take part."
            )
        counts[found[2]] += int(found[1] or 1)
    return counts
