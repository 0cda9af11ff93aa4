"""The job that differentiates a statistic along each path, and averages."""

import math
from dataclasses import dataclass

import numpy as np

from jaxdelay.arrays.types import Floats, Mask, Values
from jaxdelay.ensemble.job import Description, Doubts, Job, dims_of, lost_points
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.ensemble.recorder import Measured

# The columns that are averaged. A store's notes on unfinished paths have these names.
VALUE = "value"
_SLOPE, _SIZE, _PRODUCT = "slope of value", "size", "product"

# Reverse mode keeps about this much for each state at each step of a block, and about
# this many copies of its checkpoints.
_RESIDUAL_BYTES, _REVERSE_COPIES = 256, 3
_FEW_PATHS = 0.1  # the share of the paths below which they dominate a gradient
_CHAOTIC = 1e4  # an elasticity


@dataclass(frozen=True)
class Slopes(Job):
    """Its one statistic is named `VALUE`."""

    @property
    def wrt(self) -> tuple[str, ...]:
        return self.method.wrt

    @property
    def lane_bytes(self) -> int:
        first = self.main
        if first is None or not first.method.reverse:
            return super().lane_bytes * (1 + len(self.method.wrt))
        # A checkpoint for each of sqrt(steps) blocks, and one block's residuals.
        residuals = _RESIDUAL_BYTES * first.plan.equations.size
        blocks = math.isqrt(first.steps) + 1
        return (super().lane_bytes + residuals) * _REVERSE_COPIES * blocks

    def columns(self, measured: Measured) -> Columns:
        slope = measured.slopes[VALUE].astype(float)
        product = slope * measured.values[VALUE]
        return super().columns(measured) | {
            _SLOPE: slope,
            _SIZE: np.abs(slope),
            _PRODUCT: product,
        }

    def variables(self) -> dict[str, Description]:
        text = self.texts[VALUE]
        dims_of_value = dims_of(self.statistics[0])
        by_parameter = ("parameter", *dims_of_value)
        described = {}
        for name, dims, label in (
            (VALUE, dims_of_value, text),
            ("gradient", by_parameter, f"gradient of {text}"),
            ("elasticity", by_parameter, f"elasticity of {text}"),
        ):
            described[name] = Description(
                dims, {"long_name": label, "role": "statistic"}
            )
            described[f"{name}_se"] = Description(
                dims, {"long_name": f"standard error of {label}"}
            )
        effective = Description(by_parameter, {"long_name": "(sum |g|)^2 / sum g^2"})
        return described | self._biases() | {"effective_paths": effective}

    def summarise(self, moments: Moments, p: Values) -> Columns:
        value, slope = moments.mean[VALUE], moments.mean[_SLOPE]
        parameters = np.array(
            [np.broadcast_to(p[name], value.shape) for name in self.wrt]
        )
        scale = parameters / np.where(value == 0, np.nan, value)
        variables = {
            VALUE: value,
            "value_se": moments.se(VALUE, self.noisy),
            "gradient": slope,
            "gradient_se": moments.se(_SLOPE, self.noisy),
            "elasticity": slope * scale,
            "elasticity_se": np.abs(scale) * self._error_of_ratio(moments),
            "effective_paths": _effective_paths(moments),
        }
        rates = self._estimates(moments)
        return variables | {
            name: rates[name] for name in rates.keys() & self.variables()
        }

    def _error_of_ratio(self, moments: Moments) -> Floats:
        """The standard error of slope/value, times the value, by the delta method."""
        value, slope = moments.mean[VALUE], moments.mean[_SLOPE]
        value_se, slope_se = (
            moments.se(VALUE, self.noisy),
            moments.se(_SLOPE, self.noisy),
        )
        covariance = (moments.mean[_PRODUCT] - value * slope) / max(
            moments.paths - 1, 1
        )
        ratio = slope / value
        variance = slope_se**2 - 2 * ratio * covariance + (ratio * value_se) ** 2
        error: Floats = np.sqrt(np.maximum(variance, 0))
        return error

    def doubts(self, chunk: Columns) -> Doubts:
        doubts = super().doubts(chunk)
        only_the_gradient = lost_points(chunk, "gradient") & ~lost_points(chunk, VALUE)
        message = (
            "the gradient is not finite: it overflows, or the equations have no "
            "derivative on some path"
        )
        doubts[message] = int(only_the_gradient.sum())
        for name in self.wrt:
            for message, where in self._doubts_about(name, chunk).items():
                by_point = np.reshape(where, (chunk["diverged"].size, -1))
                doubts[message] = int(by_point.any(1).sum())
        return doubts

    def too_few_paths(self, parameter: str) -> float:
        """A small ensemble is held to three paths, or to a third of its own."""
        return max(_FEW_PATHS * self.paths, min(3, 0.3 * self.paths))

    def _doubts_about(self, parameter: str, chunk: Columns) -> dict[str, Mask]:
        index, axis = self.wrt.index(parameter), chunk["diverged"].ndim
        effective = np.take(chunk["effective_paths"], index, axis)
        elasticity = np.take(chunk["elasticity"], index, axis)
        is_an_average = self.statistics[0].kind in ("mean", "var")
        dominated = (
            f"a few paths dominate the gradient by {parameter} (see effective_paths), "
            "as in chaotic or nearly extinct runs, so its standard error is too small. "
            "Use more paths, a shorter t_end, or differences from sweep"
        )
        chaotic = (
            f"the elasticity by {parameter} exceeds {_CHAOTIC:,.0f}: if the run is "
            "chaotic, that says nothing of the long-run mean. "
            "Take differences with sweep"
        )
        return {
            dominated: effective < self.too_few_paths(parameter),
            chaotic: (np.abs(elasticity) > _CHAOTIC) & is_an_average,
        }


def _effective_paths(moments: Moments) -> Floats:
    """(sum |g|)^2 / sum g^2, over the paths' gradients g."""
    mean_square = moments.mean[_SLOPE] ** 2 + moments.squares[_SLOPE] / moments.paths
    share = np.where(mean_square == 0, 1, moments.mean[_SIZE] ** 2 / mean_square)
    return moments.paths * share
