"""Whether a network is a fixed function of one sample, as every head assumes."""

import warnings

import torch
from torch import Tensor, nn

from .._support import OpenSetWarning, make_warning, preserved_randomness
from ..data import NetworkInputs
from .forward_pass import device_of, run_network
from .locating import FoundEmbedding
from .precision import rounding

REPEATS = 3  # stochastic depth may leave two passes alike
# A difference under this fraction of the distance to other samples hardly moves a score. Dynamic
# quantisation, which scales each batch by its own range, stays below it.
HARMLESS = 0.05


def check_repeatability(
    network: nn.Module, inputs: NetworkInputs, found: FoundEmbedding
) -> list[OpenSetWarning]:
    """Return a warning if a sample's embedding changes from pass to pass, or with its batch.

    Args:
        inputs: The batch on which the embedding was `found`. Its first sample is run again.
    """
    if len(inputs.main) == 0:
        return []
    device = device_of(network) or inputs.main.device

    def embed(batch: NetworkInputs) -> Tensor:
        own_batch = batch.map(torch.clone)  # the network may work in place
        return run_network(network, own_batch, found.source).embeddings.cpu().double()

    first = inputs.split(1)[0] if inputs.can_be_split() else inputs
    try:
        with warnings.catch_warnings(), preserved_randomness(device):
            warnings.simplefilter("ignore")
            alone = torch.stack([embed(first)[0] for _ in range(REPEATS)])
            in_batch = found.outputs.embeddings.cpu().double()
            if len(in_batch) == 1 and first.can_be_split() and first.main.is_floating_point():
                in_batch = embed(_beside_another(first))
    except Exception:  # the network may take batches of one size only
        return []

    length = in_batch[0].norm()
    distance_to_others = (in_batch[1:] - in_batch[0]).norm(dim=1).mean().nan_to_num(0)
    tolerance = max(rounding(network, device, "float32") * length, HARMLESS * distance_to_others)
    if (alone - alone[0]).norm(dim=1).max() > tolerance:
        return [make_warning("random_network")]
    if (alone[0] - in_batch[0]).norm() > tolerance:
        return [make_warning("depends_on_batch")]
    return []


def _beside_another(sample: NetworkInputs) -> NetworkInputs:
    """Return a batch of the `sample` and of its negative, where the data has batches of one."""
    pair = sample.map(lambda x: torch.cat([x, x]))
    pair.main[1].neg_()
    return pair
