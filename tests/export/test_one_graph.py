"""`torch.compile(..., fullgraph=True)` gives the eager results, and never waits for a device."""

import pytest
import torch
from every_call import fitted
from samples import blobs, pictures, small_cnn

import evt_torch as evt
from evt_torch.search import Request, exact, screens

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(torch.__version__ < "2.7", reason="needs torch 2.7"),
]


class Compiler:
    """Compiles as one graph, and keeps each graph that it has made."""

    def __init__(self):
        self.graphs = []

    def __call__(self, module, fullgraph=True):
        return torch.compile(module, backend=self.backend, fullgraph=fullgraph)

    def backend(self, graph, _):
        self.graphs.append(graph)
        return graph.forward


@pytest.fixture
def compiler():
    torch.compiler.reset()
    return Compiler()


def assert_agree(compiled, eager, inputs):
    torch.testing.assert_close(tuple(compiled(inputs)), tuple(eager(inputs)), rtol=1e-4, atol=1e-5)


def known(n, seed=7):
    return torch.from_numpy(blobs(n, seed=seed)[0])


def mixed(n):
    """Return known samples, and as many that lie further out."""
    return torch.cat([known(n), known(n) + 2])


def test_each_head_follows_its_changes(compiler, make_head):
    head = make_head().fit(*blobs(300), calibration=0.3)
    compiled = compiler(head)
    changes = [
        lambda: None,
        lambda: setattr(head, "alpha", 0.5),
        lambda: head.teach(blobs(30, seed=3)[0] + 2, [9] * 30),
        lambda: head.calibrate(*blobs(200, seed=4), by_class=True).adapt(unknown=mixed(20) + 5),
    ]
    for change in changes:
        change()
        assert_agree(compiled, head, mixed(20))


@pytest.mark.usefixtures("in_photos")
@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")
@pytest.mark.parametrize("kind", ["many outputs", "features", "two networks"])
def test_each_kind_of_network_follows_a_taught_class(compiler, kind):
    model = fitted(kind, "cpu")
    images = torch.randn(40, 3, 1, 1) + torch.randn(40, 3, 10, 10)
    compiled = compiler(model)
    assert_agree(compiled, model, images)
    model.teach("new").forget("sky").alpha = 0.2
    assert_agree(compiled, model, images)


def test_new_batch_sizes_and_rates_do_not_use_up_the_compilers_limit(compiler):
    model = evt.attach(small_cnn().eval()).fit(pictures())
    compiled = compiler(model)
    for size in range(1, 20):
        model.alpha = size / 40
        assert_agree(compiled, model, pictures(size)[0])
    assert len(compiler.graphs) <= 4


def test_bfloat16_holds_in_the_graph(compiler, monkeypatch):
    monkeypatch.setattr("evt_torch.backbone.precision.has_bfloat16", lambda _: True)
    model = evt.attach(small_cnn().eval(), precision="bfloat16").fit(pictures())
    assert_agree(compiler(model), model, pictures(9)[0])


def test_a_model_that_has_yet_to_find_its_embedding_says_so(compiler):
    network, (images, _) = small_cnn().eval(), pictures()
    model = evt.attach(network, evt.GEVC().fit(network[:5](images).detach()))
    with pytest.raises(Exception, match="call the model once before compiling"):
        compiler(model)(images)
    model(images)
    assert_agree(compiler(model), model, images + 1)


def test_a_graph_rejects_nan_and_a_plain_compile_refuses_it(compiler):
    head = evt.Fused().fit(*blobs())
    samples = known(3)
    samples[1, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        compiler(head, fullgraph=False)(samples)
    torch.compiler.reset()
    assert compiler(head)(samples).unknown.tolist() == [False, True, False]


def test_inductor_searches_the_very_bank_whose_screen_is_kept(compiler, monkeypatch):
    head = evt.GEVC().fit(*blobs(300), calibration=0.3)
    banks = []
    monkeypatch.setattr(screens, "_may_pay", lambda request, _: banks.append(request.bank))
    compiled = torch.compile(head, fullgraph=True)
    for _ in range(2):
        assert_agree(compiled, head, mixed(20))
    assert [bank is head.fitted.bank.rows for bank in banks] == [True] * 4


def test_off_the_cpu_the_graph_has_only_torchs_own_operations(compiler, make_head):
    head = make_head().fit(*blobs(300), calibration=0.3).to("meta")
    compiled = compiler(head)
    for size in range(2, 14):  # a tensor with no values would refuse to be read
        assert compiled(known(size).to("meta")).score.shape == (size,)
    assert len(compiler.graphs) == 2
    assert all("ops.evt_torch" not in graph.code for graph in compiler.graphs)


def test_a_bank_of_imagenets_size_is_searched_in_tiles(compiler):
    bank = torch.empty(1_281_167, 2048, dtype=torch.float16, device="meta")
    search = compiler(lambda queries: exact.nearest(Request(queries, bank), 100))
    for size in 64, 300, 500:
        assert search(torch.empty(size, 2048, device="meta")).row.shape == (size, 100)
    assert len(compiler.graphs) == 2
    steps = [x for x in compiler.graphs[0].graph.nodes if x.op != "placeholder"]
    made = [x.meta.get("example_value") for x in steps]
    assert max(x.numel() for x in made if isinstance(x, torch.Tensor)) < bank.numel() / 20


@pytest.mark.parametrize("k", [1, 20])
def test_one_round_finds_the_nearest(k):
    bank, queries = torch.randn(5000, 24), torch.randn(50, 24)
    found = exact.nearest_in_one_round(Request(queries, bank), k)
    expected = torch.cdist(queries.double(), bank.double()).topk(k, largest=False)
    torch.testing.assert_close(tuple(found), tuple(expected))


@pytest.mark.gpu
def test_a_cuda_graph_captures_the_model(compiler):
    model = evt.attach(small_cnn().eval(), device="cuda").fit(pictures(), calibration=pictures())
    compiled = torch.compile(model, fullgraph=True, mode="reduce-overhead")
    for alpha in 0.05, 0.5:
        model.alpha = alpha
        for _ in range(4):
            images = pictures(8)[0].cuda()
            torch.testing.assert_close(
                compiled(images).p_value, model(images).p_value, rtol=0, atol=0.05
            )
    images = pictures(8)[0].cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        compiled(images)
    finally:
        torch.cuda.set_sync_debug_mode("default")
