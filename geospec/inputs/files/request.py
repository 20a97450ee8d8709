"""What the user said about one file, and what its reader has to say back."""

from dataclasses import dataclass
from pathlib import Path

from geospec.errors import GeospecError, as_given, keyword, listing, suggestion
from geospec.inputs.files.agencies import data_among
from geospec.paths import folded


@dataclass(frozen=True)
class Request:
    """``option`` is the name under which ``layer`` is given. Readers add their warnings to ``notes``."""

    layer: str | None
    option: str
    encoding: str | None
    decimal: str | None
    notes: list[str]

    def choose(self, names: list[str], where: Path, kind: str = "layers") -> str:
        """The one name that holds data, or the one that ``layer`` asks for."""
        if self.layer is None:
            if len(names := data_among(names)) == 1:
                return names[0]
            raise GeospecError(
                f"{where.name} holds {len(names)} {kind}: {listing(names, 30)}. Choose one with "
                f"{keyword(self.option)}."
            ).coded("option-needed", option=self.option, choices=names)
        found = [name for name in names if name == self.layer] or [
            name
            for name in names
            if folded(str(self.layer)) in map(folded, (name, Path(name).name, Path(name).stem))
        ]
        if len(found) != 1:
            raise GeospecError(
                f"{as_given(self.option, self.layer)} does not name one of the {kind} in "
                f"{where.name}.{suggestion(self.layer, names)} They are {listing(names, 30)}."
            ).coded("bad-value", option=self.option, value=self.layer, choices=names)
        return found[0]
