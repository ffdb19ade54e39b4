"""From a fitted model to tested edges. Start at `network.py`."""
