"""The name under which released pickles look for `fastidx.io.places`."""

import sys

from fastidx.io import places

sys.modules[f"{__name__}.places"] = places
