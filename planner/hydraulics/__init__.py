"""Plans on a site's own EPANET model: the engine, the model as a network, its runs, and the search."""
