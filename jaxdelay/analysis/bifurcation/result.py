"""The result of `bifurcation`."""

from typing import Any

from jaxdelay.run.resolve import Attrs


class Bifurcations(dict[str, Any]):
    """Plain values by name, as JSON has them."""

    @property
    def attrs(self) -> Attrs:
        attrs: Attrs = self["attrs"]
        return attrs
