"""How often each language is drawn."""

from collections.abc import Mapping


def power_shares(sizes: Mapping[str, float], exponent: float) -> dict[str, float]:
    return _normalised({language: size**exponent for language, size in sizes.items()})


def unimax_shares(sizes: Mapping[str, float], budget: float, max_epochs: float) -> dict[str, float]:
    """UniMax (Chung et al., 2023): as even as can be without reading any language more than `max_epochs` times."""
    amounts: dict[str, float] = {}
    for language in sorted(sizes, key=sizes.__getitem__):
        amounts[language] = min(budget / (len(sizes) - len(amounts)), max_epochs * sizes[language])
        budget -= amounts[language]
    return _normalised({language: amounts[language] for language in sizes})


def _normalised(weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values()) or 1.0
    return {language: weight / total for language, weight in weights.items()}
