"""``gs.svc`` for counts and successes: its parts and its search, on the latent index."""
