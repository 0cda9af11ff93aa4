"""Puts the examples of docstrings in fences, or Markdown would read >>> as quotes."""

import re
from typing import Any

import griffe

EXAMPLE = re.compile(r"^>>> .*", re.MULTILINE | re.DOTALL)  # it ends its docstring


class Fences(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(
                "```pycon\n\\g<0>\n```", obj.docstring.value
            )
