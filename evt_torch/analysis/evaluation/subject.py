"""What a report keeps of the head that it is about."""

from typing import NamedTuple

from ...data import TrainingFiles
from ...detectors import Detector
from ...labels import ClassMap
from ...search import Backend


class ReportSubject(NamedTuple):
    """Describes a head as it was when a report was made, whatever it learns later.

    Attributes:
        description: Its `repr`.
        file_name: That of the file which it was loaded from, if any.
        network: Its network in words, if that is known.
        training: The images that it was fitted on, if they are known.
        detector, backend: What finds the nearest of those.
        kind: The name of its class, such as "Fused".
    """

    description: str
    file_name: str | None
    network: str | None
    is_calibrated: bool
    classes: ClassMap
    training: TrainingFiles | None
    detector: Detector
    backend: Backend
    kind: str = ""  # which a pickle from before 0.9 lacks

    def title(self, title: str, preposition: str) -> str:
        """Return a page's `title`, followed by the name of any head file."""
        return f"{title} {preposition} {self.file_name}" if self.file_name else title
