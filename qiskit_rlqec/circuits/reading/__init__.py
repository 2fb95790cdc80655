"""Reading a dynamic circuit: its classical logic, and the controller that it describes."""
