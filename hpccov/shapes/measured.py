"""A shape whose vertical or time lengths count in another coordinate than the grid's own."""

import numpy as np

from hpccov.shapes.gaussian import Component, Shape


class MeasuredIn(Shape):
    """`shape` as a function of `coordinates`: by axis, rising values that broadcast to the block.

    Its lengths are still given in the grid's unit, each by its own level's thickness. So one model
    can mix a Gaussian in pressure with one in levels.
    """

    def __init__(self, shape: Shape, coordinates: dict[int, np.ndarray]) -> None:
        self.shape, self.coordinates = shape, coordinates

    def for_filter(self, method: str, order: int) -> Shape:
        return MeasuredIn(self.shape.for_filter(method, order), self.coordinates)

    def components(self, ndim: int) -> list[Component]:
        own = tuple(self.coordinates.items())
        return [part._replace(coordinates=own) for part in self.shape.components(ndim)]
