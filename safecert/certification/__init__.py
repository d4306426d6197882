"""The main job, and the same questions asked of single states."""

from safecert.certification.certify import certify, report
from safecert.certification.query import query

__all__ = ["certify", "query", "report"]
