"""The flags that ask a fit for a variable's effect or for the test of a hypothesis, and their answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from geospec.cli.options import as_number
from geospec.errors import GeospecError, bad_value, quietly

EffectOf = Annotated[
    list[str] | None, typer.Option(help="A variable whose effect to give, through all its terms. May repeat.")
]
At = Annotated[
    list[str] | None,
    typer.Option(help="With --effect-of: hold a variable, as year=2005 or age=10,50. May repeat."),
]
EffectBy = Annotated[list[str] | None, typer.Option(help="With --effect-of: a column of groups. May repeat.")]
WaldTest = Annotated[
    list[str] | None,
    typer.Option(help="A hypothesis, such as 'x + x:post = 0'. Commas join several. May repeat."),
]
NAMES = ("effect_of", "at", "effect_by", "wald_test")


@dataclass(frozen=True)
class Questions:
    variables: list[str]
    at: dict[str, Any]
    by: list[str] | None
    hypotheses: list[str]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Questions":
        """From a command's ``locals()``."""
        variables, at, by, hypotheses = (list(arguments[name] or ()) for name in NAMES)
        if (at or by) and not variables:
            message = "--at and --effect-by need the variable whose effect you want. Add --effect-of."
            raise GeospecError(message, "option-needed", option="effect_of")
        return cls(list(dict.fromkeys(variables)), dict(map(_setting, at)), by or None, hypotheses)

    @property
    def files(self) -> list[str]:
        """Several values of a held variable make no one chart."""
        drawn = not any(isinstance(value, list) for value in self.at.values())
        names = {"effects.csv": self.variables, "effects.png": self.variables and drawn}
        return [name for name, wanted in (names | {"wald_tests.csv": self.hypotheses}).items() if wanted]

    def answers(self, fits: Mapping[str, Any]) -> tuple[str, dict[str, Callable[[Path], Any]]]:
        """What to print, and a writer for each of ``files``."""
        import pandas as pd

        from geospec.display.output import write_csv
        from geospec.display.tables import text_table

        held = "".join(f" at {name} = {one}," for name, one in self.at.items() if not isinstance(one, list))
        tables, text = [self._effects(fits, variable) for variable in self.variables], ""
        for table in tables:
            shown = table if table["indirect"].any() else table[["total", "total_se", "lower", "upper"]]
            rows = "".join(f" by {name}," for name in table.index.names[1:])
            text += f"\n\nEffect of {table.columns.name},{held}{rows} with the 95% interval of the total\n"
            text += text_table(shown.rename_axis(columns=None))
        writers: dict[str, Callable[[Path], Any]] = {"effects.png": partial(self._draw, fits)}
        if tables:
            keys = pd.concat(
                one.index.to_frame(index=False).astype(str).assign(variable=one.columns.name)
                for one in tables
            )
            every = pd.concat(tables, ignore_index=True).set_axis(
                pd.MultiIndex.from_frame(keys.set_index("variable").reset_index())
            )
            writers["effects.csv"] = partial(write_csv, every)
        if self.hypotheses:
            tests = self._tests(fits)
            text += f"\n\nWald tests\n{text_table(tests.dropna(axis=1, how='all'))}"
            writers["wald_tests.csv"] = partial(write_csv, tests)
        return text, {name: writers[name] for name in self.files}

    def _effects(self, fits: Mapping[str, Any], variable: str) -> Any:
        """A row for each model, value, group and level. The columns are named for the variable."""
        import pandas as pd

        found = {name: fit.marginal_effects(variable, at=self.at, by=self.by) for name, fit in fits.items()}
        if (first := next(iter(found.values()))).ndim == 1:
            return pd.DataFrame(found).T.rename_axis(index="model", columns=variable)
        return pd.concat(found, names=["model"]).rename_axis(columns=first.columns.name or variable)

    def _tests(self, fits: Mapping[str, Any]) -> Any:
        import pandas as pd

        found = [(name, fit.wald_test(text)) for name, fit in fits.items() for text in self.hypotheses]
        frame = pd.DataFrame([{"model": name, **vars(test)} for name, test in found])
        frame = frame.rename(columns={"null": "hypothesis"}).set_index(["model", "hypothesis"])
        return frame[["estimate", "se", "statistic", "df", "df_resid", "pvalue"]].astype(float)

    def _draw(self, fits: Mapping[str, Any], path: Path) -> None:
        from geospec.display import plots

        asked = [(fit, variable) for variable in self.variables for fit in fits.values()]
        figure, axes = plots.new_grid(len(asked), (6.0, 4.2))
        with quietly():
            for (fit, variable), ax in zip(asked, axes, strict=True):
                fit.plot_effect(
                    variable, self.by, at={k: v for k, v in self.at.items() if k != variable}, ax=ax
                )
        plots.save(figure, path)


def _setting(text: str) -> tuple[str, Any]:
    """A name with its value, or with several. A code such as 007 stays text."""
    name, _, given = text.rpartition("=")
    if not name.strip() or not given.strip():
        raise bad_value("at", text, "write a variable and its value, as in year=2005")
    values = [one if one[:1] == "0" and one[1:2].isdigit() else as_number(one) for one in given.split(",")]
    return name.strip(), values if len(values) > 1 else values[0]
