"""Images as bytes, buffers and arrays get the answers of their files."""

import io
from pathlib import Path

import numpy as np
import photos
import pytest
from cli_parts import table
from PIL import Image
from samples import assert_same

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
OWN = f"{photos.__file__}:reordered"


def fitted(network=None, **options):
    options = {"preprocessing": RECIPE, "labels": "data"} | options
    return evt.attach(network or photos.reordered(), **options).fit("train", calibration="val")


def just_written(file):
    Image.open(file).save(buffer := io.BytesIO(), "PNG")
    return buffer


FORMS = {
    "bytes": Path.read_bytes,
    "bytearray": lambda x: bytearray(x.read_bytes()),
    "file": lambda x: io.BufferedReader(io.BytesIO(x.read_bytes())),
    "at its end": just_written,
    "array": lambda x: np.array(Image.open(x)),
    "with alpha": lambda x: np.array(Image.open(x).convert("RGBA")),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_an_image_in_memory_gets_the_answer_of_its_file(form):
    model, files, convert = fitted(), sorted(Path("test").glob("*/0[01].png")), FORMS[form]
    assert_same(model(convert(files[0])), model(files[0]))
    assert_same(model([*map(convert, files[1:]), files[0]]), model([*files[1:], files[0]]))
    assert [x.score for x in model.predict(map(convert, files))] == model(files).score.tolist()
    labels = [file.parent.name for file in files]
    assert model.evaluate((list(map(convert, files)), labels)).to_dict()["accuracy"] == 1


def test_frames_in_one_array_or_one_buffer():
    model, files = fitted(), sorted(Path("test").glob("*/00.png"))
    frames = np.stack([Image.open(file) for file in files])
    assert_same(model(frames), model(files))

    def camera():
        buffer = np.empty_like(frames[0])
        for buffer[:] in frames:
            yield buffer

    assert [row.score for row in model.predict(camera())] == model(files).score.tolist()


def test_a_network_with_no_preprocessing_still_gets_its_uint8_batch():
    network = photos.reordered()
    network.register_forward_pre_hook(lambda _, x: x[0].permute(0, 3, 1, 2) / 255)
    frames = np.stack([Image.open(file) for file in sorted(Path("train").glob("*/*"))])
    assert len(evt.attach(network).fit(frames)(frames[:2]).score) == 2


def test_broken_bytes_get_a_short_error():
    (row,) = fitted().predict(b"x" * 1000)
    assert (row.name, row.path) == ("0", None)
    assert "damaged" in row.error
    with pytest.raises(ValueError, match=r"^cannot read an image in memory: damaged"):
        fitted()(b"x" * 1000)


@pytest.mark.parametrize("is_progressive", [False, True])
def test_a_truncated_jpeg_is_read_only_on_request(cli, is_progressive):
    image = Image.open("test/sky/00.png").resize((190, 150))
    image.save(whole := io.BytesIO(), "JPEG", progressive=is_progressive)
    Path("cut.jpg").write_bytes(whole.getvalue()[:-60])
    model = fitted(allow_truncated=True)
    assert model.predict("cut.jpg", cache="cache")[0].error is None
    assert model.classify(Path("cut.jpg").read_bytes()).tolist() == [2]
    assert "allow_truncated=True" in fitted().predict("cut.jpg", cache="cache")[0].error
    model.save("head")
    assert len(table(cli(f"score head cut.jpg --model {OWN} --allow-truncated").out)) == 1
