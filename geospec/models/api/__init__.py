"""The models that choose among families of estimators, and the functions that users call."""
