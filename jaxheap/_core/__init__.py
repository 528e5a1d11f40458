"""What every layer uses: safe arithmetic, input checks, batch axes, and the two primitives."""
