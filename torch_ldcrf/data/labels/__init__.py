"""What labels mean: tag sets, their schemes, and recoding between them."""

from torch_ldcrf.old_names import forwarding_to

__getattr__ = forwarding_to(f"{__name__}.labels")  # Stored pickles look here.
