"""Any convex model, with or without integers."""
