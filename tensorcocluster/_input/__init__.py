"""Everything a caller passes is read and checked here, once, for every entry point."""
