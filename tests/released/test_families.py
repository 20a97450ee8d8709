"""Every model, in every family, still gives the answers of release 0.2.0, apart from the corrections."""

import json
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd
import pytest

from tests.released import record_families
from tests.released.corrections import CORRECTIONS
from tests.released.figures import departures, shorten

RELEASE = Path(__file__).parent / "0.2.0"
LABELS = [*record_families.FITS, "studies"]


def recorded(label):
    return json.loads((RELEASE / "numbers" / f"{label.replace(' ', '-')}.json").read_text())


def covers(correction, *names):
    return all(map(fnmatchcase, names, correction))


def is_corrected(label, question, column, row):
    places = (column, f"{column} at {row}")
    return any(covers(correction, label, question, place) for correction in CORRECTIONS for place in places)


@pytest.mark.parametrize("label", LABELS, ids=lambda label: label.replace(" ", "-"))
def test_answers_are_those_of_the_release(label):
    then, asked = recorded(label), record_families.questions(label)
    assert then.keys() <= asked.keys()
    now = record_families.answers({question: asked[question] for question in then})
    changes = [
        f"{label, question, f'{column} at {row}'} {change}"
        for question in then
        for column, row, change in departures(then[question], now[question])
        if not is_corrected(label, question, column, row)
    ]
    assert not changes, "\n".join(changes)


def test_results_keep_their_classes():
    for label, names in json.loads((RELEASE / "classes.json").read_text()).items():
        assert set(names) <= set(record_families.public_classes(record_families.result(label))), label


def test_each_correction_names_a_recorded_answer_and_a_reason():
    known = [(label, question) for label in LABELS for question in recorded(label)]
    for correction in CORRECTIONS:
        assert any(covers(correction, *names) for names in known), correction
        assert correction[3], correction


def test_the_comparison_sees_losses_and_changes_but_allows_additions():
    def changed(before, after):
        return [column for column, _, _ in departures(shorten(before), shorten(after))]

    table = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}, ["x", "z"])
    assert changed(table, table.assign(c=0).reindex(["w", "z", "x"])) == []
    assert changed(table, table.assign(b=[3.0, 4.004])) == ["b"]
    assert changed(table, table[["a"]]) == ["b"]
    assert changed(table, table.iloc[:1]) == ["a", "b"]
    assert changed(table, table["a"]) == [""]
    long = pd.Series(range(100), dtype=float)
    assert changed(long, long.mask(long == 70, 75.0)) == [""]
