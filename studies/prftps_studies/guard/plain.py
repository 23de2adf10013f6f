"""The former name of auto_approval.py."""

from prftps_studies.guard.auto_approval import manual_review_reasons

__all__ = ["manual_review_reasons"]
