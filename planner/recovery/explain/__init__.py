"""Tells what a plan breaks, why, and what would mend it, in the words of the control room.

Imports run one way: remedies and violations, then trials and causes, then words.
"""
