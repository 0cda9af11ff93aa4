"""Sudden changes: events, jumps and switches of regime."""
