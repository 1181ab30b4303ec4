"""What the computer offers: its cores, its memory and its disk."""
