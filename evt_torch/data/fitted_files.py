"""The image files that a head was fitted on, for reports to show."""

from typing import NamedTuple

from .features import Features


class TrainingFiles(NamedTuple):
    """The fitted folder, and the file behind each position. Later files have whole paths."""

    root: str
    files: list[str]

    @classmethod
    def of(cls, samples: Features) -> "TrainingFiles | None":
        """Return the file behind each sample, if they are the images of one folder."""
        if samples.files is None or samples.folder is None:
            return None
        files = [file.relative_to(samples.folder).as_posix() for file in samples.files]
        return cls(str(samples.folder.resolve()), files)

    def extended(self, samples: Features, n_given: int) -> "TrainingFiles":
        """Return a copy with the files of later `samples`, if all `n_given` before had one too."""
        if samples.files is None or len(self.files) != n_given:
            return self
        later = [file.resolve().as_posix() for file in samples.files]
        return self._replace(files=[*self.files, *later])
