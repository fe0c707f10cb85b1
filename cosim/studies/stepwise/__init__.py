"""Studies that plan and apply one step at a time, with OpenDSS as the plant."""
