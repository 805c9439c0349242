"""Holds another code's snapshots to a study, and measures its splittings on them."""
