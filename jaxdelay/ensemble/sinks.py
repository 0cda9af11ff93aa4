"""The shape of a sweep's result, and the plain place to collect it."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.job import Variable
from jaxdelay.ensemble.layout import Layout
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Columns
from jaxdelay.errors import JaxdelayError
from jaxdelay.run.planning import free_memory

Box = tuple[slice, ...]


class Schema(NamedTuple):
    design: Design
    variables: dict[str, Variable]
    coords: dict[str, Any]  # of the dimensions after the design's
    attrs: dict[str, Any]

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


class InMemory:
    """Has the methods of a store, with nothing to resume."""

    def __init__(self, schema: Schema, layout: Layout) -> None:
        if schema.bytes > 0.8 * free_memory():
            raise JaxdelayError(
                f"the result takes {schema.bytes / 1e9:,.1f} GB, more than is free; give it a store"
            )
        self.schema, self.layout = schema, layout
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
