"""Opens fits that were pickled while their link to the model lay in `analysis.link`.

The model in such a pickle names modules that have moved. So its link is left unread, as in a
NetCDF file: a ready-made model is rebuilt from its record, and any other is passed as `model=`.
"""

import sys


class Link(int):
    """Takes the place of the pickled link."""


sys.modules[f"{__name__}.link"] = sys.modules[__name__]
