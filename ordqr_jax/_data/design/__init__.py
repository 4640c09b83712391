"""The last stage: rows are chosen, coded and checked, which gives a `Design`."""
