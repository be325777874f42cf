"""The grid, its partition over ranks, and the exchange between them."""
