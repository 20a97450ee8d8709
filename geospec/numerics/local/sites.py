"""From the residuals of a fit to its errors when all rows at one site are left out together."""

import numpy as np

SATURATED = 1 - 1e-7  # a row with more leverage cannot be predicted from the others in its window


def site_errors(resid: np.ndarray, influence: np.ndarray, rows: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Solve (I - H) errors = resid (n, responses) at each site, where H = influence · rows' among its rows.

    The errors are NaN at a site that the other rows cannot predict.
    """
    errors, sizes = np.empty_like(resid), np.bincount(sites)[sites]
    for size in np.unique(sizes):
        among = np.flatnonzero(sizes == size)
        members = among[np.argsort(sites[among], kind="stable")].reshape(-1, size)
        U, V, e = np.nan_to_num(influence[members]), rows[members].mT, resid[members]
        small = size <= U.shape[2]
        H = U @ V if small else V @ U  # Woodbury's identity keeps a crowded site cheap
        values = H[:, 0] if H.shape[1] == 1 else np.linalg.eigvals(H).real
        lost = values.max(axis=1) > SATURATED
        free = np.eye(H.shape[1]) - np.where(lost[:, None, None], 0, H)
        found = np.linalg.solve(free, e) if small else e + U @ np.linalg.solve(free, V @ e)
        errors[members] = np.where(lost[:, None, None], np.nan, found)
    return errors
