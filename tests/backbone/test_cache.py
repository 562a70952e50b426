"""No image is embedded twice, and no stale embedding is served."""

import itertools
import os
import shutil
import signal
import sqlite3
import threading
from pathlib import Path

import photos
import pytest
import torch
from cli_parts import table
from PIL import Image
from samples import assert_same
from torch import nn
from torchvision import transforms
from warned import warns

import evt_torch as evt
from evt_torch.backbone.cache import CHECKED_IMAGES, FILE_NAME
from evt_torch.backbone.embedding import FIRST_IMAGES

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
NETWORK = f"--model {photos.__file__}:in_order"

pytestmark = pytest.mark.usefixtures("in_photos")


@pytest.fixture
def images_run(monkeypatch):
    """The size of each batch that a convolution has got, which a test may clear or limit."""

    class Sizes(list):
        limit = torch.inf

    def forward(self, x):
        if sum(sizes) >= sizes.limit:
            raise KeyboardInterrupt
        sizes.extend([len(x)] if x.shape[-1] == 10 else [])  # not those that build a network
        return plain(self, x)

    sizes, plain = Sizes(), nn.Conv2d.forward
    monkeypatch.setattr(nn.Conv2d, "forward", forward)
    return sizes


def attached(network=None, preprocessing=RECIPE, **options):
    network = network or photos.in_order()
    return evt.attach(network, preprocessing=preprocessing, labels="data", **options)


def assert_is_fresh(model, folder="val"):
    """What the cache serves has to be what the network gives."""
    cached = model.embed(folder, cache="cache").as_samples()
    fresh = model.embed(folder).as_samples()
    torch.testing.assert_close(cached.embeddings, fresh.embeddings)
    torch.testing.assert_close(cached.logits, fresh.logits)


CALLS = {
    "fit": lambda model, **x: model.fit("test", **x).head.fitted.bank.rows,
    "calibrate": lambda model, **x: model.calibrate("test", **x).head.threshold,
    "partial_fit": lambda model, **x: model.partial_fit("test", **x).head.fitted.bank.rows,
    "teach": lambda model, **x: model.teach("test", **x).head.fitted.bank.rows,
    "adapt": lambda model, **x: model.adapt(unknown="test", **x)("strangers").score,
    "predict": lambda model, **x: [(row.label, row.score) for row in model.predict("test", **x)],
    "predict_iter": lambda model, **x: [row.score for row in model.predict_iter("test", **x)],
    "embed": lambda model, **x: tuple(model.embed("test", **x)),
    "evaluate": lambda model, **x: model.evaluate("test", **x).to_dict()["accuracy"],
    "discover": lambda model, **x: model.discover("test", **x),
    "find_candidates": lambda model, **x: len(model.find_candidates("test", **x).groups),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_every_call_is_served(call, images_run):
    attached().embed("test", cache="cache")
    models = [attached().fit("train", calibration="val") for _ in "ab"]
    images_run.clear()
    expected = CALLS[call](models[0])
    n_without_cache = sum(images_run)
    images_run.clear()
    torch.testing.assert_close(CALLS[call](models[1], cache="cache"), expected, atol=1e-4, rtol=0)
    first = FIRST_IMAGES if call in ("fit", "embed") else 0
    assert n_without_cache - sum(images_run) == 60 - first - CHECKED_IMAGES


@pytest.mark.slow
def test_only_new_and_changed_files_are_embedded(images_run):
    model = attached(batch_size=7).fit("train")
    model.predict("val", cache="cache")
    Path("val/moss").rename("val/lichen")
    shutil.copy("new/lemon/00.png", "val/sky/extra.png")
    for day in range(1, 6):  # each is a pass of its own
        shutil.copy(f"new/lemon/0{day}.png", f"val/brick/day{day}.png")
        model.predict("val", cache="cache")

    # Other pixels, at the same size and date.
    path = Path("val/sky/05.bmp")
    Image.new("RGB", (19, 15), "blue").save(path)
    model.predict("val", cache="cache")
    before = path.stat()
    Image.new("RGB", (19, 15), "red").save(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    images_run.clear()
    model.predict("val", cache="cache")
    assert sum(images_run) == 1 + CHECKED_IMAGES + 1  # and the probe, as the pass is long
    assert_is_fresh(model)


def with_step(step):
    return transforms.Compose([transforms.CenterCrop(10), transforms.ToTensor(), step])


@pytest.mark.slow
def test_no_change_to_a_model_gets_stale_rows():
    network = photos.in_order()
    changes = [
        lambda: attached(network),
        lambda: attached(network, evt.Preprocessing(12, 8, [0.5], [0.25])),
        lambda: attached(network, layer="0"),
        lambda: network[0].bias.data.mul_(1.5) is None or attached(network),
        lambda: network[4].bias.data.add_(1) is None or attached(network),
        lambda: network.__setitem__(1, nn.Softplus()) or attached(network),
        lambda: attached(network, with_step(lambda x: x)),
        lambda: attached(network, with_step(lambda x: 1.01 * x)),
    ]
    for change in changes:
        assert_is_fresh(change())


def test_rows_from_before_a_change_do_not_hide_behind_later_ones():
    attached(preprocessing=with_step(lambda x: x)).embed("strangers", cache="cache")
    model = attached(preprocessing=with_step(lambda x: 2 * x))
    model.embed("val", cache="cache")
    paths = sorted(Path("val").glob("*/*"))
    assert_is_fresh(model, [*paths[:30], "strangers/plum/15.png", *paths[30:]])


def test_what_a_pass_found_out_about_its_images_is_kept():
    for path in sorted(Path("train").glob("*/*.png"))[20:40]:
        Image.open(path).resize((90, 15)).save(path)
    Path("train/sky/03.png").write_text("damaged")
    for _ in "first", "from the cache":
        with pytest.warns(evt.DataWarning) as caught:
            attached().fit("train", cache="cache")
        facts = {x.message.kind: x.message.facts["count"] for x in caught}
        assert facts == {"cropped": 20, "unreadable_images": 1}


def test_damaged_rows_are_made_again():
    model = attached()
    model.embed("val", cache="cache")
    with sqlite3.connect(Path("cache", FILE_NAME)) as connection:
        connection.execute("UPDATE embeddings SET numbers = zeroblob(156) WHERE rowid % 7 = 3")
    connection.close()
    assert_is_fresh(model)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["cut", "overwritten", "a file in its place"])
def test_a_cache_that_cannot_be_used_gives_one_warning_and_the_right_result(fault):
    model = attached()
    model.embed("val", cache="cache")
    path = Path("cache", FILE_NAME)
    if fault == "a file in its place":
        shutil.rmtree("cache")
        Path("cache").touch()
    else:
        path.write_bytes(path.read_bytes()[:9000] if fault == "cut" else b"no database" * 99)
    with warns("cache_not_written") as caught:
        assert_is_fresh(model)
    assert len(caught) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_in_the_middle_of_a_write_loses_only_that_batch(images_run, monkeypatch):
    class Dying(sqlite3.Connection):
        def executemany(self, *arguments):
            self.execute("PRAGMA cache_size = 1")  # so that the half-done write reaches the file
            super().executemany(*arguments)
            if next(writes) == 4:
                os.kill(os.getpid(), signal.SIGKILL)

    writes = itertools.count(1)
    model = attached(batch_size=10).fit("train")
    images_run.clear()
    child = os.fork()
    if child == 0:
        connect = sqlite3.connect
        monkeypatch.setattr(sqlite3, "connect", lambda *x, **y: connect(*x, **y, factory=Dying))
        try:
            torch.set_num_threads(1)
            model.predict("val", cache="cache")
        finally:
            os._exit(0)
    assert os.WTERMSIG(os.waitpid(child, 0)[1]) == signal.SIGKILL
    model.predict("val", cache="cache")
    assert 30 < sum(images_run) <= 30 + CHECKED_IMAGES
    assert_is_fresh(model)


@pytest.mark.slow
def test_an_interrupted_command_goes_on_where_it_stopped(cli, images_run):
    fit = f"fit train -o head --calibration val {NETWORK} {photos.SIZE_FLAGS} --batch-size 10"
    Path("train/brick/03.png").write_text("damaged")
    cli(fit)
    n_whole = sum(images_run)
    expected = evt.load("head")
    Path("head").unlink()

    images_run.clear()
    images_run.limit = 95
    assert "run the command again" in cli(fit, status=130).err
    images_run.clear()
    images_run.limit = torch.inf
    assert "03.png" in cli(fit).err
    assert sum(images_run) < n_whole - 70
    torch.testing.assert_close(evt.load("head").fitted.bank.rows, expected.fitted.bank.rows)
    assert evt.load("head").metadata == expected.metadata
    assert not list(Path().glob(".head*"))


@pytest.mark.slow
def test_the_commands_share_a_cache(cli, images_run):
    flags = f"{NETWORK} --cache cache"
    cli(f"embed train val test new strangers -o all.npz {flags} {photos.SIZE_FLAGS}")
    for line in (
        f"fit train -o head --calibration val {photos.SIZE_FLAGS}",
        "evaluate head --known test --unknown strangers",
        "discover head test new",
        "adapt head --unknown strangers",
        "teach head new",
        "score head test",
    ):
        images_run.clear()
        output = cli(f"{line} {flags}")
        assert sum(images_run) < 20, line
    cached, fresh = table(output.out), table(cli(f"score head test {NETWORK}").out)
    assert [row["label"] for row in cached] == [row["label"] for row in fresh]
    assert_same(*(torch.tensor([float(x["p_value"]) for x in rows]) for rows in (cached, fresh)))


@pytest.mark.parametrize("preprocessing", [RECIPE, with_step(lambda x: x)])
def test_a_file_that_is_overwritten_during_a_pass_poisons_nothing(preprocessing):
    network = photos.in_order()
    model = attached(network, preprocessing, batch_size=2).fit("train")
    shutil.copytree("strangers/plum", "inbox")

    def overwrite(*_):
        for number in range(5, 19):
            shutil.copy("test/sky/00.png", f"inbox/{number:02}.png")

    with network.register_forward_pre_hook(overwrite):
        model.predict("inbox", cache="cache")
    assert_is_fresh(model, "strangers")


def test_a_cache_that_was_filled_image_by_image_is_checked_like_any_other(images_run):
    model = attached().fit("train")
    for file in sorted(Path("strangers").glob("*/*")):
        model.predict(file, cache="cache")
    model.predict("strangers", cache="cache")
    images_run.clear()
    model.predict("strangers", cache="cache")
    assert sum(images_run) == CHECKED_IMAGES
    assert_is_fresh(model, "strangers")


def test_another_thread_reads_and_writes_the_batches(
    monkeypatch,
):
    model = attached(batch_size=5).fit("train")
    model.predict("test", cache="cache")
    threads, connect = [], sqlite3.connect

    def noted(*arguments, **options):
        threads.append(threading.current_thread())
        return connect(*arguments, **options)

    monkeypatch.setattr(sqlite3, "connect", noted)
    model.predict("val", cache="cache")
    assert len(threads) >= 2 * 12
    assert threads.count(threading.current_thread()) == 1  # for the check before the pass
