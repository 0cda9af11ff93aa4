"""The shape of a sweep's result, and the plain place to collect it."""

import math
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from jaxdelay.arrays.types import Values
from jaxdelay.ensemble.designs import Box, Design
from jaxdelay.ensemble.job import Description
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.errors import JaxdelayError
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Attrs
from jaxdelay.workers.units import Arrangement, Layout

_MEMORY_SHARE = 0.8  # of the free memory for the result; the rest is for the work


class Schema(NamedTuple):
    """What a result holds, before it has any values."""

    design: Design
    variables: dict[str, Description]
    coords: Values  # of the dimensions after the design's
    attrs: Attrs

    def run_on(self, engine: str) -> "Schema":
        return self._replace(attrs=self.attrs | {"engine": engine})

    def dims(self, name: str) -> tuple[str, ...]:
        return (*self.design.dims, *self.variables[name].dims)

    def shape(self, name: str) -> tuple[int, ...]:
        return (
            *self.design.shape,
            *(len(self.coords[dim]) for dim in self.variables[name].dims),
        )

    @property
    def bytes(self) -> int:
        return 8 * sum(math.prod(self.shape(name)) for name in self.variables)


class Sink(Protocol):
    """Where a sweep puts its boxes: in memory, or in a store."""

    engine: str
    layout: Layout

    def finished(self, box: Box, names: list[str]) -> Columns | None:
        """These variables on a box that an earlier run finished."""

    def partial(self, box: Box) -> Moments | None:
        """The moments of the paths that an earlier run did of a box."""

    def keep(self, box: Box, moments: Moments) -> None:
        """Note the moments of a box that is under way."""

    def write(self, box: Box, chunk: Columns) -> None:
        """Take every variable of a finished box."""

    def result(self) -> xr.Dataset:
        """The whole result, once every box is finished."""


class InMemory:
    """A sink with nothing to resume."""

    def __init__(self, schema: Schema, arrangement: Arrangement) -> None:
        if schema.bytes > _MEMORY_SHARE * free_memory():
            raise JaxdelayError(
                f"the result takes {schema.bytes / 1e9:,.1f} GB, "
                "more than is free; give it a store"
            )
        self.engine, self.layout = arrangement
        self.schema = schema.run_on(self.engine)
        self.arrays = {name: np.empty(schema.shape(name)) for name in schema.variables}

    def finished(self, box: Box, names: list[str]) -> Columns | None:
        return None

    def partial(self, box: Box) -> Moments | None:
        return None

    def keep(self, box: Box, moments: Moments) -> None:
        pass

    def write(self, box: Box, chunk: Columns) -> None:
        for name, values in chunk.items():
            self.arrays[name][box] = values

    def result(self) -> xr.Dataset:
        schema = self.schema
        data = {
            name: (schema.dims(name), self.arrays[name], v.attrs)
            for name, v in schema.variables.items()
        }
        return xr.Dataset(data, schema.design.coords | schema.coords, schema.attrs)
