"""Run on two ranks: sharded heads against whole ones. It prints a line per check passed."""

import os

import numpy as np
import pytest
import torch
import torch.distributed as dist
from samples import HEADS, blobs, pictures, queries, small_cnn

import evt_torch as evt
from evt_torch.data.distributed import leave_group


def share(x, cut):
    return np.split(x, [cut])[dist.get_rank()]


def device():
    return "cuda" if dist.get_backend() == "nccl" else "cpu"


def make(kind, **options):
    return HEADS[kind](**options).to(device())


def check_heads():
    (z, labels), held_out = blobs(), blobs(seed=2)
    z[[5, 250]], labels[20:25] = z[200], -1
    new = np.vstack([queries(), z[200:201]])
    for name, cut, options in [
        ("GEVC", 101, {}),
        ("GPDC", 4, {"normalize": "l2"}),  # fewer rows than k on one rank
        ("GPDC", 170, {"per_class": True, "bank_dtype": "float16"}),
        ("Fused", 211, {"max_bank": 200}),
        ("Fused", 0, {}),
    ]:
        whole = make(name, **options).fit(z, labels)
        head = make(name, sharded=True, **options).fit(share(z, cut), share(labels, cut))
        assert len(head.fitted.bank.rows) == len(
            share(whole.fitted.bank.rows, int((whole.fitted.bank.positions < cut).sum()))
        )
        for _ in "by the paper's rule", "calibrated":
            for part in share(new, 33), share(new, 0), new:
                torch.testing.assert_close(head(part), whole(part))
            head.calibrate(*(share(x, 77) for x in held_out), by_class=cut == 211)
            whole.calibrate(*held_out, by_class=cut == 211)
        torch.testing.assert_close(head.explain(share(new, 33)), whole.explain(share(new, 33)))
        torch.testing.assert_close(head.audit(), whole.audit())
        for learner in head.unshard(), whole:
            learner.partial_fit(*blobs(20, seed=5)).save(f"rank_{dist.get_rank()}")
        torch.testing.assert_close(head(new), whole(new))


def check_attach():
    torch.manual_seed(0)
    cnn, (images, labels), (new, _) = small_cnn().to(device()), pictures(), pictures()
    model = evt.attach(cnn, evt.Fused(sharded=True)).fit((share(images, 13), share(labels, 13)))
    expected = evt.attach(cnn).fit((images, labels))(share(new, 5))
    torch.testing.assert_close(model(share(new, 5)), expected, rtol=1e-3, atol=1e-3)


def check_errors():
    z, labels = (share(x, 100) for x in blobs())
    head, spoilt = make("GEVC", sharded=True).fit(z), z * [1, np.nan][dist.get_rank()]
    for call in head, head.fit, head.calibrate:
        with pytest.raises(ValueError, match="NaN"):
            call(spoilt)
    changes = lambda: head.partial_fit(z), lambda: head.forget(0), lambda: head.adapt(unknown=z)
    for call in *changes, lambda: head.save("unused"):
        with pytest.raises(RuntimeError, match=r"call unshard\(\)"):
            call()
    with pytest.raises(ValueError, match="only some ranks passed labels"):
        head.fit(z, [labels, None][dist.get_rank()])
    with pytest.raises(ValueError, match="EVM scans every sample"):
        make("EVM", sharded=True).fit(z, labels)
    assert len(head(z).score) == len(z)


def alone(backend):
    """NCCL takes no two ranks on one GPU, so this is all that a single card can show of it."""
    dist.init_process_group(backend)
    for place in "cpu", "cuda":
        heads = (HEADS["Fused"](sharded=x).to(place).fit(*blobs()) for x in (True, False))
        found, expected = (head.calibrate(*blobs(seed=2))(queries()) for head in heads)
        torch.testing.assert_close(found, expected)
    print("passed")
    leave_group()


def main(backend):
    if backend == "nccl":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group(backend)
    for check in check_heads, check_attach, check_errors:
        check()
        print(f"passed {check.__name__}", flush=True)
    leave_group()
