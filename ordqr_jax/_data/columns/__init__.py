"""The second stage: raw cells become numbers, factors, ids and ordered levels."""
