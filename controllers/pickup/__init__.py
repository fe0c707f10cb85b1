"""Load pickup and reconfiguration: the problem and its controllers."""
