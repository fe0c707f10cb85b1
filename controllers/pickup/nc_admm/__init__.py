"""Non-convex ADMM and its baseline, after Roofegari nejad and Sun."""
