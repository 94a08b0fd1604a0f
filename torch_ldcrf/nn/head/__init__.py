"""``LDCRFHead``, the layer for neural encoders, and its registered operators."""

from torch_ldcrf.old_names import forwarding_to

__getattr__ = forwarding_to(f"{__name__}.head")  # Stored pickles look here.
