"""What every layer uses: safe arithmetic, matrix helpers, batch axes and input checks."""
