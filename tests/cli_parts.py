"""Reading what the command prints and writes."""

import csv
import io
from html.parser import HTMLParser

import torch


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def assert_rows_equal(rows, verdict):
    assert [int(row["label"]) for row in rows] == verdict.label.tolist()
    assert [row["verdict"] == "unknown" for row in rows] == verdict.unknown.tolist()
    for name in "score", "p_value":
        found = torch.tensor([float(row[name]) for row in rows])
        assert torch.equal(found, getattr(verdict, name))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data
