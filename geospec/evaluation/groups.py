"""What fixed effects and clusters change in a comparison's verdict."""

from collections.abc import Iterator, Mapping

import numpy as np

from geospec.core.groups import Groups
from geospec.core.options import named_columns
from geospec.core.result import Result
from geospec.errors import as_given, joined
from geospec.evaluation.basis import Basis
from geospec.evaluation.blocks import Blocks
from geospec.models.registry import display_name


def absorbed_by(fit: Result) -> tuple[str, ...]:
    return named_columns("absorb", fit.model.option("absorb"))


def caveats(basis: Basis, fits: Mapping[str, Result]) -> Iterator[str]:
    """Which models have fixed effects, how far those help in each test, and what the clusters do."""
    owners: dict[tuple[str, ...], list[str]] = {}
    for label, fit in fits.items():
        owners.setdefault(absorbed_by(fit), []).append(label)
    for names, labels in owners.items():
        if not names:
            continue
        who = "every model" if len(owners) == 1 else f"{joined(map(display_name, labels))} only"
        yield f"There is a fixed effect for each {' and each '.join(names)} in {who}."
        factors = [Groups.of(fits[labels[0]].sample, "absorb", name) for name in names]
        if basis.blocks and (unseen := _held_out_whole(factors, basis.blocks)).any():
            yield (
                f"In block cross-validation, {unseen.sum():,} of the {len(unseen):,} rows belong to groups "
                f"of {joined(names, 'or')} that are held out whole, so that their effects are unknown."
            )
    if basis.clusters:
        yield (
            f"The intervals of these differences allow for correlation within each "
            f"{' and each '.join(one.name for one in basis.clusters)} too. {as_given('cluster')} changes no "
            "prediction, and no score."
        )


def _held_out_whole(factors: list[Groups], blocks: Blocks) -> np.ndarray:
    """The rows of any group that lies in one fold."""
    unseen = np.zeros(len(blocks.fold), dtype=bool)
    for groups in factors:
        folds = np.bincount(np.unique(np.c_[groups.codes, blocks.fold], axis=0)[:, 0])
        unseen |= folds[groups.codes] == 1
    return unseen
