"""Arguments that the commands share, and the data that they name."""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from geospec.errors import GeospecError
from geospec.paths import INPUT_FILES

command_line: ContextVar[str] = ContextVar("command_line", default="geospec")

Formula = Annotated[
    str,
    typer.Argument(
        help='The model, in quotes: "log(price) ~ rooms + log(area())". '
        "Write a name with spaces or signs as Q('floor area')."
    ),
]
WeightsOption = Annotated[
    str | None,
    typer.Option(
        "--weights",
        "--w",
        "-w",
        help="queen, rook, knn:6, distance:2km, ... or a weights file. Options follow commas: "
        "queen,tolerance=1m,islands=attach. Default: queen for polygons, knn:6 for points.",
    ),
]
Missing = Annotated[
    Any,
    typer.Option(parser=str, metavar="TEXT", help="For rows that cannot be used: drop, or raise an error."),
]
FamilyOption = Annotated[
    str | None,
    typer.Option(help="For counts: poisson or negative-binomial. For yes or no, or successes: binomial."),
]
LinkOption = Annotated[str | None, typer.Option(help="binomial: logit (default) or probit.")]
Exposure = Annotated[str | None, typer.Option(help="Counts: the column of populations or expected counts.")]
Trials = Annotated[str | None, typer.Option(help="binomial: the column with the number of trials.")]
QuantileOption = Annotated[
    float | None, typer.Option(help="Fit this quantile, such as 0.9, and not the mean.")
]
CaseWeights = Annotated[
    str | None, typer.Option(help="The column that weights the rows, such as the population behind a rate.")
]
PanelOption = Annotated[
    Any,
    typer.Option(parser=str, metavar="PLACE,PERIOD", help="The key columns of a long table: STATE,YEAR."),
]
EffectsOption = Annotated[
    Any,
    typer.Option(
        parser=str, metavar="TEXT", help="With --panel: unit (default), time, both, random or none."
    ),
]
Regimes = Annotated[str | None, typer.Option(help="A column of groups with their own coefficients.")]
Absorb = Annotated[
    list[str] | None, typer.Option(help="A column of groups, or a:b, with a fixed effect each. May repeat.")
]
Cov = Annotated[
    str | None,
    typer.Option(
        help="Standard errors: robust; expected, observed or mcmillen with ml; else classical or hac."
    ),
]
Cluster = Annotated[
    list[str] | None, typer.Option(help="A column of groups within which errors are correlated. May repeat.")
]
Cutoff = Annotated[
    str | None, typer.Option(help="With --cov hac: how far correlation reaches, such as 50km.")
]
Out = Annotated[Path | None, typer.Option(help="Folder for the results.")]


@dataclass(frozen=True)
class Source:
    """The data of a command. ``files`` are all the files that it was read from."""

    data: Any
    path: Path
    files: tuple[Path, ...]
    command: str
    warnings: tuple[str, ...] = ()

    @property
    def predictions_file(self) -> str:
        return "predictions.gpkg" if hasattr(self.data, "geom_type") else "predictions.csv"

    @functools.cached_property
    def provenance(self) -> dict[str, Any]:
        """What a record says of the command, and the SHA-256 of its files' bytes in order of name."""
        digest = hashlib.sha256()
        for path in sorted(self.files, key=lambda path: path.name):
            with path.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
        return {"command": self.command, "input": {"name": self.path.name, "sha256": digest.hexdigest()}}

    def check(self, out: Path | None, names: Iterable[str]) -> None:
        """Refuse before the work if these files could not be saved after it."""
        from geospec.display.output import check_folder

        if out is not None:
            check_folder(out, names, self.files)

    def save(self, out: Path, kind: str, files: Mapping[str, Any], record: Mapping[str, Any]) -> str:
        """Write the files and results.json, and say so. A file is a text, a table, a writer or None."""
        from geospec.display import export, output

        def write(name: str, path: Path) -> None:
            if callable(content := files[name]):
                content(path)
            elif isinstance(content, str):
                path.write_text(content + "\n", encoding="utf-8")
            elif name == self.predictions_file:
                export.write_layer(export.keyed(content, self.data), path)
            else:
                output.write_csv(content, path)

        writers = {name: functools.partial(write, name) for name in files if files[name] is not None}
        output.write_folder(out, writers, {"kind": kind, **self.provenance, **record}, self.files)
        return f"Wrote {', '.join(writers)} and results.json to {out}"


def _read(
    file: Annotated[
        Path, typer.Argument(help="Shapefile, zip, GeoPackage, GeoJSON, GeoParquet, CSV, Excel, Stata, ...")
    ],
    *,
    layer: Annotated[str | None, typer.Option(help="Layer, sheet, or file inside a zip.")] = None,
    crs: Annotated[
        str | None, typer.Option(help="The CRS that the coordinates are in, such as EPSG:4326.")
    ] = None,
    x: Annotated[str | None, typer.Option(help="A table's column of longitudes or eastings.")] = None,
    y: Annotated[str | None, typer.Option(help="A table's column of latitudes or northings.")] = None,
    join: Annotated[Path | None, typer.Option(help="A table whose columns are added to the shapes.")] = None,
    on: Annotated[str | None, typer.Option(help="The key for --join: GEOID, or SHAPE_KEY=TABLE_KEY.")] = None,
    join_layer: Annotated[str | None, typer.Option(help="The sheet or layer of the joined table.")] = None,
    query: Annotated[
        str | None, typer.Option(help='Select rows, or a year of a long joined table: "POP > 0".')
    ] = None,
    na: Annotated[
        list[str] | None, typer.Option(help="A value that means missing: --na=-9999. May repeat.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="The text encoding, if it is misread: cp1250.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark of numbers stored as text.")] = None,
    panel: Any = None,
) -> Source:
    from geospec import progress
    from geospec.inputs.files import api as files

    with progress.step(f"Reading {file.name}"):
        data = files.read(
            file,
            layer=layer,
            crs=crs,
            x=x,
            y=y,
            join=join,
            on=on,
            join_layer=join_layer,
            query=query,
            na=na,
            encoding=encoding,
            decimal=decimal,  # type: ignore[arg-type]  # read checks it
            panel=panel,
        )
    parts = tuple(map(Path, data.attrs.get(INPUT_FILES, ())))
    return Source(data, file, parts, command_line.get(), files.reading_warnings(data))


def _weights(text: str | None, source: Source, panel: Any) -> Any:
    """Options may follow a file of weights as they follow a rule: "queen.gal,islands=attach"."""
    from geospec.inputs.panel.alignment import on_places
    from geospec.inputs.panel.table import LongTable
    from geospec.inputs.weights.api import weights
    from geospec.inputs.weights.rules import parse_options
    from geospec.inputs.weights.supplied import is_rule

    found = re.fullmatch(r"(.+?),(\s*\w+=.*)", text or "")
    if found is None or is_rule(found[1]) or not is_rule(text):
        return text
    options = parse_options(found[2].strip(",").split(","))
    if panel is None:
        return weights(source.data, found[1], **options)
    table = LongTable(source.data, panel)
    return weights(table.places, on_places(found[1], table), **options)


def reads_data(command: Callable[..., None], optional: bool = False) -> Callable[..., None]:
    """Replace a command's first parameter, a Source, by FILE and the options of ``gs.read``.

    If FILE is ``optional`` and not given, the Source is None.
    """
    file, *reading, _ = inspect.signature(_read).parameters.values()  # --panel is the command's own
    own = list(inspect.signature(command, eval_str=True).parameters.values())[1:]

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        if panel := given.get("panel"):
            panel = given["panel"] = tuple(name.strip() for name in panel.split(","))
        options = {parameter.name: given.pop(parameter.name) for parameter in (file, *reading)}
        if options["file"] is None:
            for option in (option for option, value in options.items() if value is not None):
                message = f"--{option} says how to read a FILE, and none is given."
                raise GeospecError(message, "option-not-applicable", option=option)
            return command(None, **given)
        source = _read(**options, panel=panel)
        for name in given.keys() & {"w", "error_w"}:
            given[name] = _weights(given[name], source, panel)
        return command(source, **given)

    parameters = [file.replace(default=None) if optional else file, *own, *reading]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def given(arguments: Mapping[str, Any], *others: str) -> dict[str, Any]:
    """The options among a command's ``locals()`` that were given, apart from the ``others``.

    Each flag has the name of its keyword, so a flag that is declared is also handed on.
    """
    others = ("source", "formula", "w", "missing", "out", *others)
    options = {
        name: value for name, value in arguments.items() if name not in others and value not in (None, [])
    }
    if len(options.get("cluster", ())) == 1:
        (options["cluster"],) = options["cluster"]
    return options


def as_number(text: str | None) -> Any:
    """An option's text as the number that it spells, if it spells one."""
    for kind in (int, float):
        with suppress(ValueError):
            return None if text is None else kind(text)
    return str(text).strip()
