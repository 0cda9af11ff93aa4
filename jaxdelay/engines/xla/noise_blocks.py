"""How much noise XLA draws at a time."""

from jaxdelay.engines.protocol import Tile

_NUMBERS = 4096  # for each noise: enough to vectorise well, and few enough to cache
_FEWEST_STEPS, _MOST_STEPS = 16, 256


def noise_block(tile: Tile) -> int:
    """An even number of steps, since the generator serves two at a time."""
    steps = _NUMBERS // tile.paths // 2 * 2
    return min(max(steps, _FEWEST_STEPS), _MOST_STEPS)
