"""The run loop behind every driver, with its devices, progress bar and checkpoints.

A driver describes its work as a `Job` (`job.py`) and calls `launch` (`launch.py`).
"""
