"""Spells the options and functions that messages mention as flags and commands.

The flags come from the commands themselves, so a new option needs no entry here.
"""

from collections.abc import Mapping
from typing import Any

import geospec
from geospec.cli.quoting import quoted
from geospec.errors import Audience, joined
from geospec.keywords import Call


class CommandLine(Audience):
    """The user of the command ``running``, who gave it ``given``. ``commands`` are click's, by name."""

    python = False

    def __init__(self, commands: Mapping[str, Any], running: str, given: Mapping[str, Any]) -> None:
        self.commands, self.running = commands, running
        self.weights = given.get("w") or "queen"
        self.functions = [name.strip().lower() for name in given.get("model", running).split(",")]

    def takes(self, name: str, value: object) -> bool:
        """The command has the flag. A model's option must also suit a function that the command runs."""
        from geospec.models.registry import MODELS

        if self._flag(self.running, name, value) is None:
            return False
        calls = [Call(getattr(geospec, one)) for one in self.functions if one in dir(geospec)]
        of_models = any(name in model.options for model in MODELS.values())
        return not (calls and of_models) or any(call.takes(name, value) for call in calls)

    def keyword(self, name: str, value: object) -> str:
        return self._flag(self.running, name, value) or super().keyword(name, value)

    def elsewhere(self, name: str, value: object) -> str:
        for command in (self.running, "fit", *self.commands):
            if flag := self._flag(command, name, value):
                return (
                    f"{flag} ({'with another model' if command == self.running else f'in geospec {command}'})"
                )
        return f"{super().keyword(name, value)} (in Python)"

    def call(self, function: str, options: Mapping[str, object]) -> str:
        from geospec.models.registry import MODELS

        if function == "read":
            return joined(map(self.keyword, options, options.values())) if options else "geospec"
        if function == "weights":
            kept = [part for part in self.weights.split(",") if part.partition("=")[0].strip() not in options]
            settings = [f"{name}={'...' if value is ... else value}" for name, value in options.items()]
            return self.keyword("w", ",".join(kept + settings) if options else ...)
        commands = [function] if function in self.commands else []
        if function in MODELS:
            smooth = ["smooth"] if "window" in MODELS[function].options else []
            commands = sorted([*smooth, "fit"], key=lambda command: command != self.running)
            options = {"model": function, **options}
        for command in commands:
            flags: list[Any] = [self._flag(command, name, value) for name, value in options.items()]
            if all(flags):
                return " ".join(flags if flags and command == self.running else ["geospec", command, *flags])
        return f"{super().call(function, options)} in Python"

    def _flag(self, command: str, name: str, value: object) -> str | None:
        for parameter in self.commands[command].params:
            flag = parameter.opts[0]
            if parameter.name == {"candidates": "candidate"}.get(name, name) and flag.startswith("-"):
                break
        else:
            return None
        if parameter.is_flag:
            return next(iter(parameter.secondary_opts), f"no {flag}") if value is False else flag
        if value is ...:
            return flag
        words = list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]
        return " ".join(
            f"{flag}{'=' if word[:1] == '-' or word.replace('.', '').isdigit() else ' '}{quoted(word)}"
            for word in (words if parameter.multiple and words else [",".join(words)])
        )
