"""``LDCRF``, the module whose scores come from sparse features, and its batches."""

from torch_ldcrf.old_names import forwarding_to

__getattr__ = forwarding_to(f"{__name__}.model")  # Stored pickles look here.
