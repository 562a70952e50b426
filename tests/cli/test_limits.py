"""Damaged and oversized files get a clear error."""

import io
import zipfile
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file
from samples import HEADS, assert_same, blobs, queries

import evt_torch as evt
from evt_torch.saving import files


@pytest.fixture(autouse=True)
def _head(cli):
    evt.GEVC().fit(*blobs(60)).save("head")


def bare_header(shape):
    file = io.BytesIO()
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue()


def empty_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("embeddings.npy", bare_header((2**33, 8)))


def nested(depth, copies):
    return reduce(lambda inner, _: [inner] * copies, range(depth), [0.0])


with torch.sparse.check_sparse_tensor_invariants():
    SPARSE = torch.sparse_coo_tensor([[0], [0]], [1.0], (10**10, 8))
OVERSIZED = {
    "header.npy": lambda path: Path(path).write_bytes(bare_header((2**33, 8))),
    "hollow.npy": lambda path: Path(path).write_bytes(bare_header((2**40, 0))),
    "wide.npy": lambda path: np.save(path, np.zeros((1, 2**20 + 1), bool)),
    "header.npz": empty_npz,
    "zeros.npz": lambda path: np.savez_compressed(path, np.zeros((2**16, 8))),
    "zeros.parquet": lambda path: pd.DataFrame(np.zeros((2**17, 8))).to_parquet(path),
    "view.pt": lambda path: torch.save(torch.zeros(1, 8).expand(10**10, 8), path),
    "sparse.pt": lambda path: torch.save({"embeddings": SPARSE}, path),
    "lists.pt": lambda path: torch.save(nested(40, 3), path),
    "deep.pt": lambda path: torch.save(nested(150, 1), path),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_declared_sizes_are_checked_first(cli, name, monkeypatch):
    monkeypatch.setattr(files, "ALWAYS_ALLOWED", 2**21)
    OVERSIZED[name](name)
    err = cli("score head", name, status=1).err
    assert f"evt-torch: {name} " in err
    assert any(words in err for words in ("over the limit", "declares the shape", "nested over"))


def test_deep_json_in_a_head_file():
    config = '{"a":' * 10**5 + "0" + "}" * 10**5
    metadata = {"format": "evt_torch head", "format_version": "1", "config": config}
    save_file({"any": torch.zeros(1)}, "deep", metadata)
    with pytest.raises(ValueError, match="in deep is nested deeper"):
        evt.load("deep")


def damaged(data, draws, within=None):
    """Copies with a byte changed, a stretch lost or repeated, or the end cut off."""
    rng = np.random.default_rng(0)
    for _ in range(draws):
        at, size = rng.integers(within or len(data)), rng.integers(1, 30)
        byte = rng.choice([data[at] ^ 1, rng.integers(256), *b'09,;"\n'])
        changed = data[:at] + bytes([byte]) + data[at + 1 :]
        others = data[:at], data[:at] + data[at + size :], data[: at + size] + data[at:]
        yield [changed, changed, changed, *others][rng.integers(6)]


@pytest.mark.parametrize("name", HEADS)
def test_a_damaged_head_file_is_refused_or_gives_the_same_verdicts(name):
    head, path = HEADS[name]().fit(*blobs(60)).calibrate(blobs(40, seed=2)[0]), Path("damaged")
    head.save(path)
    data, messages = path.read_bytes(), []
    for copy in *damaged(data, 60), *damaged(data, 120, int.from_bytes(data[:8], "little")):
        path.write_bytes(copy)
        try:
            loaded = evt.load(path)
        except ValueError as error:
            messages.append(str(error))
        else:
            assert_same(loaded(queries(9)), head(queries(9)))
    assert len(messages) > 150
    assert all(" damaged " in f" {message}" for message in messages)


Z = queries(12)
FILES = {
    "z.csv": lambda path: pd.DataFrame(Z.round(3)).add_prefix("f").to_csv(path),
    "z.tsv": lambda path: pd.DataFrame(Z).to_csv(path, sep="\t", decimal=",", encoding="utf-16"),
    "z.parquet": lambda path: pd.DataFrame(Z).add_prefix("f").assign(name="x").to_parquet(path),
    "vectors.parquet": lambda path: pd.DataFrame({"z": list(Z)}).to_parquet(path),
    "z.npy": lambda path: np.save(path, Z[:2]),
    "z.npz": lambda path: np.savez_compressed(path, embeddings=Z[:2], labels=[0, 1]),
    "z.pt": lambda path: torch.save({"embeddings": torch.tensor(Z[:2]), "names": ["a", "b"]}, path),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_a_damaged_input_ends_in_verdicts_or_an_error_that_names_it(cli, name):
    FILES[name](name)
    assert "rejected" in cli("score head", name).err  # or every copy would be refused anyway
    errors = []
    for copy in damaged(Path(name).read_bytes(), 40):
        Path(name).write_bytes(copy)
        last = cli("score head", name, status=None).err.splitlines()[-1]
        errors += [] if last.startswith("evt-torch: rejected") else [last]
    assert errors
    assert all(name in error for error in errors)
