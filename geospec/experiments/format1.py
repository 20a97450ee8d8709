"""The names that release 0.1.0 gave to its checkpoints: joblib's hash of a pickle of the experiment.

Equal numbers in one batch do not prove an equal design, since two strategies or levels can agree for
thousands of replications. The old name does, so the pickle is written again with the classes of that release.
"""

import dataclasses
import pickle
from collections.abc import Iterator
from itertools import product
from types import FunctionType
from typing import Any

import numpy as np
from joblib.hashing import NumpyHasher

# Today's name of each class, its place in that release, and the fields that it had.
_CLASSES = {
    "Study": ("experiments.study Study", "stage process plans"),
    "Regressors": ("experiments.stage Stage", "X names terms links standardized"),
    "DGP": ("experiments.process Process", "beta theta sigma2 rho lam car drift"),
    "Plan": ("specification.trial Plan", "name rule level terms orders"),
    "FixedModel": ("experiments.study Always", "model"),
    "Candidate": ("specification.candidates Model", "lags y_orders error_orders method"),
    "Lag": ("specification.candidates Lag", ""),
    "Field": ("experiments.papers.arbia_2005 Field", "stage rho"),
    "City": ("experiments.papers.mcmillen_simulation City", "stage columns p"),
}
_RENAMED = {"stage": "regressors"}
_NUMPY = "<the version of NumPy>"


def series_names(seed: int, experiment: object) -> Iterator[str]:
    """The name under each NumPy that may have made the files, and each width of the weights' indices."""
    versions = {np.__version__, *(f"2.{minor}.{patch}" for minor, patch in product(range(12), repeat=2))}
    for index_type in (np.int32, np.int64):
        hasher = _Hasher(index_type)
        hasher.dump((1, "0.1.0", _NUMPY, seed, experiment))
        pickled = hasher.stream.getvalue()
        for version in versions:
            digest = hasher._hash.copy()  # it has the arrays already
            digest.update(pickled.replace(_counted(_NUMPY), _counted(version), 1))
            yield digest.hexdigest()


def _counted(text: str) -> bytes:
    return len(text).to_bytes(4, "little") + text.encode()


class _Hasher(NumpyHasher):
    def __init__(self, index_type: type) -> None:
        super().__init__("sha1")
        self._index_type = index_type

    def save(self, obj: Any) -> None:
        if id(obj) in self.memo:
            super().save(obj)
        elif isinstance(obj, type) and obj.__name__ in _CLASSES:
            self._save_name(obj, _CLASSES[obj.__name__][0])
        elif isinstance(obj, FunctionType):
            self._save_name(obj, f"specification.strategies {obj.__name__}")
        elif dataclasses.is_dataclass(obj) and type(obj).__name__ in _CLASSES:
            self._save_instance(obj, _CLASSES[type(obj).__name__][1].split())
        elif isinstance(obj, np.ndarray) and obj.dtype.kind == "i":
            super().save(obj.astype(self._index_type))
        else:
            super().save(obj)

    def _save_name(self, obj: object, place: str) -> None:
        self.write(pickle.GLOBAL + f"geospec.{place} ".replace(" ", "\n").encode())
        self.memoize(obj)

    def _save_instance(self, obj: object, fields: list[str]) -> None:
        self.save(type(obj))
        self.write(pickle.EMPTY_TUPLE + pickle.NEWOBJ)
        self.memoize(obj)
        self.save({name: getattr(obj, _RENAMED.get(name, name)) for name in fields})
        self.write(pickle.BUILD)
