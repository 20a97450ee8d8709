"""Results that are not fits also show their summary on a terminal and in a notebook."""

from abc import ABC, abstractmethod

from geospec.display.tables import Summary


class Summarized(ABC):
    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
