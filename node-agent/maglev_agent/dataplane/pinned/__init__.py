"""The state that outlives an agent, and how the next agent adopts or migrates it."""
