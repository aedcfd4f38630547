"""Conformance checks: we play the other side to a user's CLS, aEMP or gateway. They are no certification."""
