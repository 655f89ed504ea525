"""The named sizes of the model. All but `tiny` and `mini` have ByT5's shapes."""

from typing import TYPE_CHECKING, Literal, NamedTuple


class Shape(NamedTuple):
    """The settings of `T5Config` that make a size."""

    d_model: int
    d_ff: int
    num_heads: int
    num_layers: int
    num_decoder_layers: int
    d_kv: int = 64


SIZES = {
    "tiny": Shape(d_model=128, d_ff=384, num_heads=2, num_layers=2, num_decoder_layers=2),
    "mini": Shape(d_model=256, d_ff=512, num_heads=4, num_layers=3, num_decoder_layers=3),
    "small": Shape(d_model=1472, d_ff=3584, num_heads=6, num_layers=12, num_decoder_layers=4),
    "base": Shape(d_model=1536, d_ff=3968, num_heads=12, num_layers=18, num_decoder_layers=6),
    "large": Shape(d_model=1536, d_ff=3840, num_heads=16, num_layers=36, num_decoder_layers=12),
}

# Recipes are checked against this type when they are read. Type checkers cannot compute it.
if TYPE_CHECKING:
    SizeName = str
else:
    SizeName = Literal[tuple(SIZES)]


def size_of(config: object) -> str | None:
    """The name of a config's size, or None if its shape is not one of ours."""
    shape = tuple(getattr(config, field, None) for field in Shape._fields)
    for name, known_shape in SIZES.items():
        if shape == known_shape:
            return name
    return None
