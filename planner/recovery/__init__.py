"""An answer for every problem: limits give way in a fixed order when they cannot all be kept."""
