"""A network by its name, so that a head file can have it built again.

It is one of torchvision, timm or transformers, or the user's own.
"""

import difflib
import math
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from torch import nn

from .._environment import import_extra
from .._support import warn
from ..data import Prepare, Preprocessing, as_prepare
from ..data.spec import Named, NamedNetwork, is_own_network
from ..saving.files import refuse_program
from .checkpoints import Checkpoint, State, read_checkpoint, split_weights
from .weights import STOCK_CLASSES, load_checkpoint

_AUXILIARY = {"googlenet": "aux1.", "inception_v3": "AuxLogits."}
_OWN = "FILE.py:FUNCTION"
_TIMM_SOURCE = re.compile(r'"(backbone|architecture)": "[^"]*:')  # such as "local-dir:..."


# A head file can name the network, so nothing in its repository may cause code to run: no remote
# code, no pickled weights, and no attention kernel that its configuration picks from the hub.
_NO_CODE = {"trust_remote_code": False}
_SAFE_WEIGHTS = {"use_safetensors": True, "attn_implementation": None}


class LoadedNetwork(NamedTuple):
    """A `module`, its `description` if it has a name, and its hub's way to `prepare` images."""

    module: nn.Module
    description: Named | None
    prepare: Prepare | None


def open_network(
    name: str | None,
    weights: str | None = None,
    transform_input: bool | None = None,
    saved: NamedNetwork | None = None,
    head_path: Path | None = None,
    averaged: bool = True,
    may_adopt: bool = True,
) -> LoadedNetwork:
    """Build a network. What the arguments leave open is taken from the one that a head has `saved`.

    Args:
        name: A torchvision name, "timm:NAME", "hf:NAME", or "FILE.py:FUNCTION" to run that file.
        weights: A name such as "IMAGENET1K_V1", or a file with any number of classes.
        transform_input: Whether GoogLeNet and Inception scale their input.
        saved: What a head records of its network.
        head_path: A file of weights that is no longer where it was is looked for beside this.
        averaged: Take the averaged weights (EMA) from a file that has them beside the raw ones.
        may_adopt: As in `Checkpoint`.
    """
    name = name or _saved_name(saved)
    if saved is not None:
        saved_file, saved_key = split_weights(saved.weights)
        file, key = split_weights(weights or _find_weights(saved_file, head_path))
        weights = (
            _with_key(file, saved_key if key is None else key) if Path(file).is_file() else file
        )
        transform_input = saved.transform_input if transform_input is None else transform_input
    weights = weights or "DEFAULT"
    checkpoint = read_checkpoint(weights, averaged, name.startswith("timm:"), may_adopt)
    module, prepare = build(name, checkpoint)

    if not hasattr(module, "transform_input"):
        transform_input = None
    elif transform_input is None:
        transform_input = bool(module.transform_input)
    else:
        vars(module)["transform_input"] = transform_input
    # Whole paths, so that the head can be used from another working folder.
    if checkpoint.state is not None:
        weights = _with_key(str(Path(checkpoint.weights).resolve()), checkpoint.key)
    if name.startswith("hf:") and Path(name.removeprefix("hf:")).is_dir():
        name = f"hf:{Path(name.removeprefix('hf:')).resolve()}"
    description = NamedNetwork(name, weights, transform_input, checkpoint.is_averaged)
    return LoadedNetwork(module, description, prepare)


def _with_key(file: str, key: str | None) -> str:
    return file if key is None else f"{file}:{key}"


def _saved_name(saved: NamedNetwork | None) -> str:
    """Return the name that a head has saved, unless it is missing or would run code."""
    if saved is None:
        raise ValueError("the head does not name its network; pass the network to attach")
    if is_own_network(saved.name):
        raise ValueError(
            "a head file never causes code to run; if you trust that code, pass its name to "
            f"attach: {saved.name}"
        )
    return saved.name


def _find_weights(weights: str, head_path: Path | None) -> str:
    if head_path is None or Path(weights).is_file():
        return weights
    neighbour = head_path.with_name(Path(weights).name)
    return str(neighbour) if neighbour.is_file() else weights


def build(name: str, checkpoint: Checkpoint) -> tuple[nn.Module, Prepare | None]:
    """Return the network in eval mode, and the preprocessing of its hub weights if it has some."""
    prepare: Prepare | None = None
    if is_own_network(name):
        network = _from_own_code(name, checkpoint)
    elif name.startswith("hf:"):
        network, prepare = _from_transformers(name.removeprefix("hf:"), checkpoint.weights)
    elif name.startswith("timm:"):
        network, prepare = _from_timm(name.removeprefix("timm:"), checkpoint)
    else:
        network, prepare = _from_torchvision(name, checkpoint)
    return network.eval(), prepare


def _from_torchvision(name: str, checkpoint: Checkpoint) -> tuple[nn.Module, Preprocessing]:
    """Build a torchvision classifier with hub weights or a checkpoint, and its recipe."""
    if not name.isidentifier() and Path(name).is_file():
        refuse_program(Path(name))
        raise ValueError(
            f"{name} is a file; give the model as a name or {_OWN}, and give the file as the "
            "weights"
        )
    models = import_extra("torchvision.models", "images")
    names = models.list_models(models)
    if name not in names:
        raise ValueError(
            f"{name!r} is not a torchvision classifier; use a name such as "
            f"{_suggest(name, names)}, or timm:NAME, hf:NAME or {_OWN}"
        )
    weights = checkpoint.weights
    hub = models.get_model_weights(name).__members__
    if weights in hub:
        return _download(models.get_model, name, weights=hub[weights]), _recipe(hub[weights])
    state = checkpoint.require_state(f"one of {', '.join(hub)}")
    options = _builder_options(name, state)
    network = models.get_model(name, **options)
    _load(network, checkpoint, name)
    # A file from the hub keeps its own recipe, and a ViT needs one of its size.
    named = [x for x in hub.values() if x.url.endswith(f"/{Path(weights).name}")]
    recipes = [_recipe(x) for x in (*named, hub["DEFAULT"], *hub.values())]
    side = options.get("image_size", recipes[0].crop)
    resized = recipes[0].overridden(side, side, None, None)
    return network, next((recipe for recipe in recipes if recipe.crop == side), resized)


def _builder_options(name: str, state: State) -> dict[str, Any]:
    """Return the options that torchvision's builders set when they load such weights themselves."""
    if name in _AUXILIARY:
        has_auxiliary = any(_AUXILIARY[name] in key for key in state)
        return {"init_weights": False, "aux_logits": has_auxiliary, "transform_input": True}
    positions = [x for key, x in state.items() if key.endswith("encoder.pos_embedding")]
    if name.startswith("vit_") and positions and positions[0].ndim == 3:
        return {"image_size": math.isqrt(positions[0].shape[1]) * int(name.rpartition("_")[2])}
    return {}


def _recipe(weights: Any) -> Preprocessing:
    recipe = weights.transforms()
    sizes = recipe.resize_size[0], recipe.crop_size[0]
    return Preprocessing(*sizes, recipe.mean, recipe.std, recipe.interpolation.value)


def _from_timm(name: str, checkpoint: Checkpoint) -> tuple[nn.Module, Prepare]:
    """Build a timm model with its pretrained weights or a checkpoint, and return its recipe too."""
    timm = import_extra("timm", "timm")
    if ":" in name or not timm.is_model(name):  # so also no "hf-hub:", which a head file could name
        raise ValueError(
            f"{name!r} is not a timm model; use a name such as {_suggest(name, timm.list_models())}"
        )
    if checkpoint.weights == "DEFAULT":
        network = _download(timm.create_model, name, pretrained=True)
    else:
        checkpoint.require_state("DEFAULT")
        network = _timm_with(timm, name, checkpoint)
    config = timm.data.resolve_model_data_config(network)
    _, height, width = config["input_size"]
    if height != width or config["crop_pct"] > 1:  # timm scales or pads these as no recipe does
        return network, timm.data.create_transform(**config)
    return network, _timm_recipe(config, name)


def _timm_with(timm: Any, name: str, checkpoint: Checkpoint) -> nn.Module:
    """Build a timm model that fits the weights, with a classifier or without."""
    network = timm.create_model(name, num_classes=STOCK_CLASSES)
    try:
        _load(network, checkpoint, name)
    except ValueError as mismatch:
        # In LeViT and RepViT, a BatchNorm comes and goes with the classifier.
        network = timm.create_model(name, num_classes=0)
        try:
            load_checkpoint(network, checkpoint, "{}", is_stock=False)
        except ValueError:
            raise mismatch from None
    return network


def _timm_recipe(config: dict[str, Any], name: str) -> Preprocessing:
    """Return the recipe that timm's data configuration describes."""
    crop = config["input_size"][-1]
    resize = math.floor(crop / config["crop_pct"])
    recipe = Preprocessing(resize, crop, config["mean"], config["std"], config["interpolation"])
    mode = config.get("crop_mode", "center")
    if mode == "squash":
        return replace(recipe, resize=(resize, resize))
    if mode != "center":
        warn("padded_in_timm", name=name)
    return recipe


def _from_transformers(name: str, weights: str) -> tuple[nn.Module, Prepare]:
    if weights != "DEFAULT":
        raise ValueError(
            f"hf:{name} takes no other weights; write your network and its image processor to a "
            "folder with save_pretrained, and name that as hf:FOLDER"
        )
    return load_pretrained(name)


def _from_own_code(name: str, checkpoint: Checkpoint) -> nn.Module:
    """Run FILE.py, call its FUNCTION, and load any weights into the network that it returns."""
    file, _, function = name.rpartition(":")
    if not Path(file).is_file():
        raise FileNotFoundError(f"the file {file} does not exist; check the path")
    # As `python FILE.py` would, but under a name that keeps its main block from running.
    sys.path.insert(0, str(Path(file).resolve().parent))
    module = sys.modules["_user_network"] = ModuleType("_user_network")
    module.__file__ = file
    try:
        SourceFileLoader(module.__name__, file).exec_module(module)
        network = getattr(module, function)()
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" in line {frame.lineno}" for frame in frames if frame.filename == file]
        raise ValueError(
            f"{name} failed{''.join(lines[-1:])} ({type(error).__name__}: {error}); "
            "name a function that takes no arguments and returns the network"
        ) from error
    if not isinstance(network, nn.Module):
        raise TypeError(f"{name} returned {type(network).__name__}; return an nn.Module")
    if checkpoint.weights != "DEFAULT":
        mismatch = (
            f"{checkpoint.weights} does not fit {name} ({{}}); build the network as in training"
        )
        load_checkpoint(network, checkpoint, mismatch, is_stock=False)
    return network


def _load(network: nn.Module, checkpoint: Checkpoint, name: str) -> None:
    remedy = f"check the model's name, or build a changed network in {_OWN}"
    mismatch = f"{checkpoint.weights} does not fit {name} ({{}}); {remedy}"
    load_checkpoint(network, checkpoint, mismatch, is_stock=True)


def _download(builder: Any, name: str, **options: Any) -> nn.Module:
    try:
        return builder(name, **options)
    except Exception as error:  # each hub's client has errors of its own
        raise ValueError(
            f"cannot download the weights of {name} ({error}); give a file of weights"
        ) from error


def _suggest(name: str, names: list[str]) -> str:
    return ", ".join(difflib.get_close_matches(name.lower(), names) or ["resnet50"])


def load_pretrained(name: str) -> tuple[nn.Module, Prepare]:
    """Return the network in float32, with its classifier if it has one, and its preprocessing."""
    transformers = import_extra("transformers", "hf")
    if name.startswith("timm/") and not Path(name).is_dir():
        raise ValueError(f"hf:{name} is a timm model; name it as timm:{name.removeprefix('timm/')}")
    try:
        config = transformers.AutoConfig.from_pretrained(name, **_NO_CODE)
        make_whole_image_encoder(config)
        processor = transformers.AutoImageProcessor.from_pretrained(name, **_NO_CODE)
        with no_bars_in_logs(transformers.logging), _no_converted_weights():
            network, report = model_class(transformers, config).from_pretrained(
                name, config=config, output_loading_info=True, **_NO_CODE, **_SAFE_WEIGHTS
            )
    except Exception as error:  # the hub's client has errors of its own
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"cannot load hf:{name} ({reason}); name an image model with safetensors weights and "
            "an image processor, or build the network yourself and attach that"
        ) from error
    check_missing_weights(network, sorted(report["missing_keys"]), f"hf:{name}")
    if hasattr(network, "vision_model") and hasattr(network, "text_model"):
        network = network.vision_model  # of CLIP and its like
    return network.float(), as_prepare(processor)


@contextmanager
def _no_converted_weights() -> Iterator[None]:
    """Keep transformers from taking weights out of a pull request, where a repository has none."""
    name = "DISABLE_SAFETENSORS_CONVERSION"
    before = os.environ.get(name)
    os.environ[name] = "1"
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = before


@contextmanager
def no_bars_in_logs(logging: Any) -> Iterator[None]:
    """Hide transformers' progress bars unless a terminal shows them."""
    hides = logging.is_progress_bar_enabled() and not (sys.stderr and sys.stderr.isatty())
    if hides:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        if hides:
            logging.enable_progress_bar()


def make_whole_image_encoder(config: Any) -> None:
    """Change `config` so that the network encodes all of an image, or raise an error."""
    if config.model_type == "timm_wrapper":
        raise ValueError(f"it is a timm model, to be named as timm:{config.architecture}")
    if _TIMM_SOURCE.search(config.to_json_string(use_diff=False)):
        raise ValueError("its configuration has timm load a network from a folder or a hub")
    for kind in config.architectures or ():
        if "Detection" in kind or "Segmentation" in kind:
            raise ValueError(f"{kind} is neither an image classifier nor a backbone")
    if hasattr(config, "mask_ratio"):
        config.mask_ratio = 0.0  # a masked autoencoder hides random patches, even in eval mode


def model_class(transformers: Any, config: Any) -> Any:
    is_classifier = any("ForImageClassification" in kind for kind in config.architectures or ())
    return transformers.AutoModelForImageClassification if is_classifier else transformers.AutoModel


def check_missing_weights(network: Any, missing: list[str], source: str) -> None:
    """Refuse weights that transformers made up at random, as they would differ at each load."""
    if missing and all(key.startswith("pooler.") for key in missing):
        network.pooler = None  # as for DINO's ViTs; the class token is read instead
    elif missing:
        raise ValueError(
            f"{source} has no weights for {missing[0]!r}; "
            "build the network yourself, with the class that it was trained as, and attach that"
        )
