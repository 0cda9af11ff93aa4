"""How a result was run, in a line for its table or its picture."""

import json
import math
from collections.abc import Mapping
from typing import Any

from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.language.calls import as_call


def run_line(attrs: Mapping[str, Any]) -> str:
    """Such as "256 paths, euler, dt = 0.01". Thresholds alone have had no run."""
    texts = [*json.loads(attrs.get("stats", "{}")).values(), attrs.get("of")]
    asked = list(filter(None, texts))
    if asked and all(as_call(text) is None for text in asked):
        return ""
    paths = int(attrs.get("paths", 0))
    parts = [f"{paths:,} {'path' if paths == 1 else 'paths'}", str(attrs.get("scheme"))]
    if attrs.get("demography", CONTINUOUS) != CONTINUOUS:
        parts.append(attrs["demography"])
    return ", ".join([*parts, f"dt = {attrs.get('dt', math.nan):g}"])
