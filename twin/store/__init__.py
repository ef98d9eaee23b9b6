"""Results in HDF5, format 1."""

from twin.store.reader import Reader, load, reading
from twin.store.result import Provenance, Result
from twin.store.writer import save, writing

__all__ = ["Provenance", "Reader", "Result", "load", "reading", "save", "writing"]
