"""Normal noise as a function of a key and a counter, so that no order of work can change it.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011). The Box-Muller transform makes
four float32 numbers of them, which reach 6.7 standard deviations.
"""

from collections.abc import Sequence

from apis_torch.compiler.graph import Graph, Kind, Node, where

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_ROUNDS = 10
NUMBERS_PER_DRAW = 4


def philox(counter: Sequence[Node], key: Sequence[Node]) -> Sequence[Node]:
    for _ in range(_ROUNDS):
        (high, low), (other_high, other_low) = (
            (word.apply("high_product", factor), word * factor)
            for word, factor in zip(counter[::2], _MULTIPLIERS, strict=True)
        )
        counter = [other_high ^ counter[1] ^ key[0], other_low, high ^ counter[3] ^ key[1], low]
        key = [word + step for word, step in zip(key, _KEY_STEPS, strict=True)]
    return counter


def normal_draw() -> list[Node]:
    """Four numbers for the `word`s key_low, key_high, draw and series, and each particle's label.

    The label 2i + 1 gets minus the noise of 2i.
    """
    graph = Graph()
    low, high, draw, series = (
        graph.node("word", Kind.WORD, detail=name)
        for name in ("key_low", "key_high", "draw", "series")
    )
    label = graph.node("lanes", Kind.WORD, detail="label")
    mirrored = label.apply("and", 1)
    words = philox([label ^ mirrored, draw, series, draw.like(0)], [low, high])
    numbers = []
    for first, second in (words[:2], words[2:]):
        uniform = (first.to(Kind.SINGLE) + 0.5) * 2.0**-32
        radius = (uniform.apply("plain_log") * -2).apply("sqrt")
        radius = where(mirrored.eq(0), radius, -radius)
        quarters = second.to(Kind.SINGLE) * 2.0**-30
        numbers += [radius * quarters.apply(f"{wave}_of_quarters") for wave in ("sin", "cos")]
    return numbers


def ring_size(noises: int) -> int:
    """Room for one step's numbers, and for those of its first and last draw that it leaves."""
    return 1 << (noises + 2 * NUMBERS_PER_DRAW - 3).bit_length()
