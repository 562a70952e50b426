"""Where in a network the embeddings are read."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from .joining import LAST, Joining, Part, Request, View

Output: TypeAlias = Literal["logits", "embedding"]


class EmbeddingSource(NamedTuple):
    """Where embeddings are read: the input or output of `layer`, which is "" for the network.

    It is saved as a list, so new fields go last, with defaults that describe older heads.

    Attributes:
        output: What the network returns; None until a batch has shown it.
        more_layers: Further final layers, whose inputs are concatenated to that of `layer`.
        threshold: Above which a network with a single output means class 1.
        reason: Why this is the embedding, or "" for a layer that the user named.
        takes_dict: Whether the network takes all its inputs in one dict.
        reads_any_mask: Whether padding is left out of a mean by any mask that can be found. Older
            heads were fitted with only a keyword `attention_mask` of the output's own length.
        reads_class_token: Whether the network's output is read at its first token. Older heads
            were fitted on the mean of all.
        item: Which item of a tuple that the network returns is its output, if not the first.
        member: Of several networks, the place of that which gives the output.
        joining: What is read beside this main embedding, if anything.
    """

    layer: str
    side: Literal["input", "output"]
    output: Output | None = "logits"
    more_layers: Sequence[str] = ()
    threshold: float = 0.0
    reason: str = ""
    takes_dict: bool = False
    reads_any_mask: bool = False
    reads_class_token: bool = False
    item: int | None = None
    member: int | None = None
    joining: Joining | None = None

    @classmethod
    def parse(cls, saved: Sequence[Any] | None) -> "EmbeddingSource | None":
        """Return the source that JSON has turned into a list."""
        if not saved:
            return None
        source = cls(*saved)
        return source._replace(joining=source.joining and Joining.parse(source.joining))

    @property
    def parts(self) -> Sequence[Part]:
        """These are all the parts that a pass reads, which come before the main embedding."""
        return self.joining.parts if self.joining else ()

    @property
    def layers(self) -> list[str]:
        """These are the names of all the layers that a pass reads."""
        return [self.layer, *self.more_layers, *(part.layer for part in self.parts)]

    @property
    def used_parts(self) -> Sequence[Part]:
        """These are the parts that the embeddings hold: all before a fit, and then those chosen."""
        return self.joining.used() if self.joining else ()

    @property
    def views(self) -> Sequence[View | None]:
        """This says how the image is standardised, and how each of several networks gets it."""
        return self.joining.views if self.joining else ()

    @property
    def is_unjoined(self) -> bool:
        """Whether a fit has yet to choose among the parts, and to centre them."""
        return self.joining is not None and self.joining.centres is None

    @property
    def is_named(self) -> bool:
        return self.side == "output" and not self.reason

    @property
    def is_networks_output(self) -> bool:
        return (self.layer, self.side, self.output) == ("", "output", "embedding")

    @property
    def is_plain_output(self) -> bool:
        """Whether it is the output as it comes: a pooler's vector, or the mean of all tokens."""
        return self.is_networks_output and not self.reads_class_token

    def unjoined(self) -> "EmbeddingSource":
        """Return the source as it was before a fit, which is all that the network goes by."""
        return self._replace(
            joining=self.joining and self.joining._replace(centres=None, reason="")
        )

    def place(self) -> list[Any]:
        """Return the fields that say which activations are read, as JSON."""
        parts = [[[part.name for part in self.parts]]] if self.parts else []
        return [*self.main_place(), *parts]

    def main_place(self) -> list[Any]:
        """Return the `place` of the main embedding, and how any further networks are run."""
        layers = [plain_name(name) for name in (self.layer, *self.more_layers)]
        later = [x for x in (self.member, self.views) if x]  # so that earlier caches stay valid
        return [layers, self.side, self.reads_class_token, *later]

    def columns(self) -> list[Any]:
        """Return a value that is equal for sources whose embeddings can stand for each other."""
        centres = (self.joining and self.joining.centres) or ()
        used = [part.name for part in self.used_parts]
        return [self.main_place(), used, [centre for centre in centres if centre is not None]]

    def layer_names(self) -> list[str]:
        """Return the list for `layer=` that gives these embeddings."""
        inner = [part.name for part in self.used_parts if part.is_inner]
        return [*inner, self.layer if self.is_named else LAST]

    def meets(self, request: Request) -> bool:
        """Return whether this is what the `request` has given, or it names what was chosen."""
        if self.joining is not None and self.joining.request == request:
            return True
        return not self.is_unjoined and sorted(self.layer_names()) == sorted(request)

    def can_be_joined_as(self, other: "EmbeddingSource") -> bool:
        """Return whether these embeddings are unjoined, and hold all that the `other`'s do."""
        has_every_part = {x.name for x in other.used_parts} <= {x.name for x in self.parts}
        return self.is_unjoined and has_every_part and self.main_place() == other.main_place()

    def describe(self) -> str:
        """Return where the embeddings are read, in words that follow "the"."""
        network = "the network" if self.member is None else f"network {self.member}"
        names = " and ".join(map(repr, (self.layer, *self.more_layers)))
        text = f"{self.side} of {names if self.layer else network}"
        if self.reads_class_token:
            text = f"class token of {network}"
        parts = [
            x.name if x.is_inner else f"network {x.layer.split('.')[0]}" for x in self.used_parts
        ]
        if not parts:
            return text
        return f"{text} {'beside' if self.is_unjoined else 'joined with'} {', '.join(parts)}"


def plain_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part != "_orig_mod")
