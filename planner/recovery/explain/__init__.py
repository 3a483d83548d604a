"""What a plan breaks, why, and what would mend it, in the words of the control room."""
