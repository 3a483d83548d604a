"""Weighs a day against those that follow: their peaks, their share of a licence, and water for them."""
