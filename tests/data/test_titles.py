"""Finding a table's columns by their titles."""

import pytest

from evt_torch.data.titles import Titles


@pytest.mark.parametrize(
    ("titles", "name", "place"),
    [
        (["id", " dog  breed"], "Dog breed", 1),
        (["cafe\u0301"], "caf\u00e9", 0),
        (["Label", "label"], "label", 1),
        (["Label", "LABEL"], "label", None),
        (["id", "ID", "Label"], "label", 2),
        (["id"], "label", None),
    ],
)
def test_a_title_is_found_whatever_its_spacing_and_any_case_that_is_clear(titles, name, place):
    assert Titles(titles).find(name) == place
