"""Finding a table's columns by their titles, for tables of features and tables that list images."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

LABEL_TITLES = ("label", "labels", "class", "target")
# Beside an image these are its class too. Among features, they may be features.
IMAGE_LABEL_TITLES = ("label", "labels", "class", "class_name", "category", "target")
COLUMNS_SHOWN = 12  # in a message


class Titles:
    """Finds columns by name, whatever their spacing, and whatever their case if that is clear."""

    def __init__(self, titles: Sequence[str]) -> None:
        self.titles = titles
        self.by_name: dict[str, int] = {}
        for place, title in enumerate(titles):
            self.by_name.setdefault(plain_title(title), place)
        self.by_lower_case: dict[str, list[int]] = defaultdict(list)
        for name, place in self.by_name.items():
            self.by_lower_case[name.casefold()].append(place)

    def find(self, name: str) -> int | None:
        """Return the place of the column with this name, if there is one."""
        name = plain_title(name)
        if name in self.by_name:
            return self.by_name[name]
        places = self.by_lower_case[name.casefold()]
        return places[0] if len(places) == 1 else None

    def find_first(self, name: str) -> int | None:
        """Return the place of the first column with this name in any case, if there is one."""
        places = self.by_lower_case[plain_title(name).casefold()]
        return places[0] if places else None

    def first_free(self, names: Sequence[str], taken: set[int | None]) -> int | None:
        """Return the first column with one of these usual `names` that has no other role."""
        places = (place for name in names for place in self.by_lower_case[name][-1:])
        return next((place for place in places if place not in taken), None)


def plain_title(title: str) -> str:
    return unicodedata.normalize("NFC", " ".join(title.split()))
