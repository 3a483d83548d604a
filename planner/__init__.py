"""The cheapest daily pump plan for a drinking-water network."""
