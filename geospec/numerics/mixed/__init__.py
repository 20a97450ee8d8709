"""A linear mixed model with a spatial lag or spatial errors, and the bases of its smooth terms."""
