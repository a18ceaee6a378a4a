"""Exact updates of the duals on a spanning forest, where a sweep would spread them too slowly."""
