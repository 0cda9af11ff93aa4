"""A header in two rows, whose upper names each span several columns."""

import collections

from jaxdelay.data import cells
from jaxdelay.data.grid import Row


def join(above: Row, header: Row) -> Row:
    """The header with "Cases" put before a repeated "M", if that tells all apart."""
    counts = collections.Counter(header.cells)
    repeated = {name for name in counts if counts[name] > 1}
    repeated = {name for name in repeated if not cells.is_missing(name)}
    groups = [above.cell(i) for i, name in enumerate(header.cells) if name in repeated]
    # With a name for each column, the upper row is the header, and the lower its units.
    if len(set(filter(None, groups))) == len(groups):
        return header
    names = []
    group = ""
    for index, name in enumerate(header.cells):
        group = above.cell(index) or group
        if name in repeated:
            names.append(f"{group} {name}".strip())
        else:
            names.append(name or above.cell(index))
    filled = list(filter(None, names))
    return Row(header.line, names) if len(set(filled)) == len(filled) else header
