"""The torch modules."""

import sys

from torch_ldcrf.sparse import design as _design
from torch_ldcrf.sparse import table_sums as _table_sums

# Stored pickles look for these modules here.
sys.modules[f"{__name__}.design"], sys.modules[f"{__name__}.table_sums"] = _design, _table_sums
