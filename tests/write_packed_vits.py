"""Writes the heads that `test_transformers_versions.py` opens. Run it with each release to pin.

python tests/write_packed_vits.py tests/saved/vit_RELEASE_TRANSFORMERS
"""

import sys
import tempfile

import torch
import transformers

import evt_torch as evt

SIZES = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 4, "num_attention_heads": 2}


def images(seed):
    return torch.randn(30, 3, 8, 8, generator=torch.Generator().manual_seed(seed))


def write(prefix):
    torch.manual_seed(0)
    config = transformers.ViTConfig(**SIZES, image_size=8, patch_size=4, initializer_range=0.3)
    network = transformers.ViTModel(config, add_pooling_layer=False)
    block = next(name for name, _ in network.named_modules() if name.endswith(".1"))
    with tempfile.TemporaryDirectory() as folder:
        network.save_pretrained(folder)
        transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(folder)
        for kind, layer in {"auto": "auto", "joined": [block, "last"]}.items():
            preprocessing = evt.Preprocessing(8, 8, [0.5], [0.5])
            model = evt.attach(f"hf:{folder}", evt.GEVC(), layer=layer, preprocessing=preprocessing)
            model.fit(images(0))
            model.head.metadata["scores"] = model(images(1)).score.tolist()
            model.save(f"{prefix}_{kind}.safetensors", with_network=True)


if __name__ == "__main__":
    write(sys.argv[1])
