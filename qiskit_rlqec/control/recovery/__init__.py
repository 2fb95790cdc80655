"""The search for an ending that returns the state to the data qubit."""
