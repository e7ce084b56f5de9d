"""The models. Each folder holds all that is special to one, behind the protocol in `model.py`."""
