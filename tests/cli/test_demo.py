import re

import pytest
from matplotlib.image import imread

from evt_torch.cli import main
from evt_torch.saving.files import atomic_write


@pytest.mark.slow
def test_demo_keeps_knowns_and_catches_unknowns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    kept, caught = re.findall(r"(?:accepted|detected):.*\((.*)%\)", capsys.readouterr().out)
    assert 90 < float(kept) < 99.5
    assert float(caught) > 85
    (picture,) = tmp_path.iterdir()
    assert imread(picture).std() > 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--alpha", "5"], "--alpha 5.0"),
        (["-o", "nowhere/demo.png"], "does not exist"),
        (["-o", "."], "is a folder"),
        (["-o", "demo.txt"], "use .png"),
    ],
)
def test_errors_are_one_line_before_any_work(arguments, message, capsys):
    assert main(["demo", *arguments]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "picture.png"
    path.write_text("old")

    def write():
        with atomic_write(path) as draft:
            draft.write_text("half")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        write()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
