"""From the residuals of a fit to its errors when all rows at one site are left out together."""

import numpy as np

from geospec.numerics.groups import by_size
from geospec.numerics.leave_out import downdated

SATURATED = 1 - 1e-7  # a row with more leverage cannot be predicted from the others in its window


def site_errors(resid: np.ndarray, influence: np.ndarray, rows: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Solve (I - H) errors = resid (n, responses) at each site, where H = influence · rows' among its rows.

    The errors are NaN at a site that the other rows cannot predict.
    """
    errors = np.empty_like(resid)
    for alike in by_size(sites):
        errors[alike] = downdated(resid[alike], np.nan_to_num(influence[alike]), rows[alike], 1 - SATURATED)
    return errors
