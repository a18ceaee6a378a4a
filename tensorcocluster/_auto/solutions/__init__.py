"""What ties a fit to the convex problem. Nothing here chooses an automatic cluster."""
