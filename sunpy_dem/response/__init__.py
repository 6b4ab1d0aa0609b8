"""Temperature responses: the intensity that each channel records per unit emission measure."""

from ._aia import aia_response
from ._fiasco import fiasco_response
from ._lines import eis_response
from ._response import TemperatureResponse
from ._xrt import xrt_response

__all__ = ["TemperatureResponse", "aia_response", "eis_response", "fiasco_response", "xrt_response"]
