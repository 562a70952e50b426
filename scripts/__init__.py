"""The programs behind the figures in the docs. Run one as `python -m scripts.FOLDER.NAME`."""
