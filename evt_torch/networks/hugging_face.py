"""An image classifier or backbone of transformers, by its name on the hub or from a folder."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from .._support.extras import import_extra
from ..data.images.preprocessing import Prepare
from ..data.images.transforms import as_prepare

# A head file can name the network, so nothing in its repository may cause code to run: no remote
# code, no pickled weights, and no attention kernel that its configuration picks from the hub.
_NO_CODE = {"trust_remote_code": False}
_SAFE_WEIGHTS = {"use_safetensors": True, "attn_implementation": None}


def load_pretrained(name: str) -> tuple[nn.Module, Prepare]:
    """Return the network in float32, with its classifier if it has one, and its preprocessing."""
    transformers = import_extra("transformers", "hf")
    try:
        config = transformers.AutoConfig.from_pretrained(name, **_NO_CODE)
        _make_whole_image_encoder(config)
        processor = transformers.AutoImageProcessor.from_pretrained(name, **_NO_CODE)
        with _no_bars_in_logs(transformers.logging):
            network, report = _model_class(transformers, config).from_pretrained(
                name, config=config, output_loading_info=True, **_NO_CODE, **_SAFE_WEIGHTS
            )
    except Exception as error:  # the hub's client has errors of its own
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"cannot load hf:{name} ({reason}); name an image model with safetensors weights and "
            "an image processor, or build the network yourself and attach that"
        ) from error
    _check_missing_weights(network, sorted(report["missing_keys"]), name)
    if hasattr(network, "vision_model") and hasattr(network, "text_model"):
        network = network.vision_model  # of CLIP and its like
    return network.float(), as_prepare(processor)


@contextmanager
def _no_bars_in_logs(logging: Any) -> Iterator[None]:
    """Hide transformers' progress bars unless a terminal shows them."""
    hides = logging.is_progress_bar_enabled() and not (sys.stderr and sys.stderr.isatty())
    if hides:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        if hides:
            logging.enable_progress_bar()


def _make_whole_image_encoder(config: Any) -> None:
    """Change `config` so that the network encodes all of an image, or raise an error."""
    for kind in config.architectures or ():
        if "Detection" in kind or "Segmentation" in kind:
            raise ValueError(f"{kind} is neither an image classifier nor a backbone")
    if hasattr(config, "mask_ratio"):
        config.mask_ratio = 0.0  # a masked autoencoder hides random patches, even in eval mode


def _model_class(transformers: Any, config: Any) -> Any:
    is_classifier = any("ForImageClassification" in kind for kind in config.architectures or ())
    return transformers.AutoModelForImageClassification if is_classifier else transformers.AutoModel


def _check_missing_weights(network: Any, missing: list[str], name: str) -> None:
    """Refuse weights that transformers made up at random, as they would differ at each load."""
    if missing and all(key.startswith("pooler.") for key in missing):
        network.pooler = None  # as for DINO's ViTs; the tokens are averaged instead
    elif missing:
        raise ValueError(
            f"hf:{name} has no weights for {missing[0]!r}; "
            "build the network yourself, with the class that it was trained as, and attach that"
        )
