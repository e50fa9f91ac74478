"""What each service needs in the maps, and the agent's record of what it has there."""
