"""Structures, results, checkpoints, ParaView and cube files, and plots."""
