"""Bands for a known purpose: classes, measured values or a target's spectrum."""
